"""A frame as text."""

import numpy as np

from ndmapf_env.model.grid import Grid
from ndmapf_env.model.instance import Instance
from ndmapf_env.printing import printable
from ndmapf_env.render.frame import Frame


def _map(graph: Grid, frame: Frame) -> list[str]:
    """Draw the map as text.

    Agents are capitals and their goals small letters; "*" is a collision and "~" a risky cell. Any
    heading follows the agent's letter.
    """
    cells = np.where(graph.obstacles, "@", ".")
    gaps = np.full(cells.shape, " ")
    cells[tuple(graph.cells[graph.marked].T)] = "~"
    for agent, goal in enumerate(graph.names_of(frame.goal)):
        cells[goal] = chr(ord("a") + agent % 26)
    for agent, (origin, target) in enumerate(zip(graph.cells[frame.origin], graph.cells[frame.target])):
        if frame.gone[agent]:
            continue
        gaps[tuple(origin)] = " ^v<>"[frame.heading[agent]]
        arrow = {(-1, 0): "↑", (1, 0): "↓", (0, -1): "←", (0, 1): "→"}.get(tuple((target - origin).tolist()))
        cells[tuple(origin)] = "*" if frame.collided[agent] else arrow or chr(ord("A") + agent % 26)
    return ["".join(row).rstrip() for row in np.char.add(cells, gaps).tolist()]


def as_text(instance: Instance, frame: Frame) -> str:
    """Return the map if there is one, and a line for each agent that it cannot tell all about."""
    names = instance.graph.names
    graph = instance.graph
    lines = [f"t = {frame.time}", *(_map(graph, frame) if isinstance(graph, Grid) else [])]
    for agent in range(instance.num_agents):
        notes = ["vanished"] if frame.gone[agent] else []
        if frame.paused[agent]:
            notes.append("paused")
        elif frame.progress[agent] > 0:
            notes.append(f"in transit to {names[frame.target[agent]]}")
        if frame.missed[agent] >= 0:
            notes.append(f"wrong turn (aimed at {names[frame.missed[agent]]})")
        if frame.collided[agent]:
            notes.append("collided")
        if notes or not isinstance(graph, Grid):
            where = f"agent_{agent}: {names[frame.origin[agent]]}"
            lines.append(", ".join([where, *notes, f"goal {names[frame.goal[agent]]}"]))
    return printable("\n".join(lines))
