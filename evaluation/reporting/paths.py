"""An episode's paths, as a table and as the text that MAPF visualisers read."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from evaluation.reporting import tables
from evaluation.reporting.planviz import planviz_json
from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.files.map_text import as_rows
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.headings import HEADINGS
from ndmapf_env.render.frame import Frame

SUFFIXES = (".csv", ".txt", ".paths", ".json", ".map")


def table(instance: Instance, frames: list[Frame]) -> pd.DataFrame:
    """Return each agent's place at each time. An agent in transit is given on the vertex that it left.

    An agent that vanishes has no rows after its arrival.
    """
    graph = instance.graph
    vertices = np.concatenate([frame.origin for frame in frames])
    times, agents = np.divmod(np.arange(len(vertices)), instance.num_agents)
    if isinstance(graph, Grid):
        places = {"row": graph.cells[vertices, 0], "col": graph.cells[vertices, 1]}
    else:
        places = {"vertex": pd.Series(graph.names_of(vertices))}
    if instance.headings:
        places["heading"] = np.array(HEADINGS)[np.concatenate([frame.heading for frame in frames]) - 1]
    flags = {
        "in_transit": np.concatenate([frame.progress > 0 for frame in frames]),
        "collided": np.concatenate([frame.collided for frame in frames]),
    }
    rows = pd.DataFrame({"time": times, "agent": agents, **places, **flags})
    return rows[~np.concatenate([frame.gone for frame in frames])].reset_index(drop=True)


def _on_vertices(frames: list[Frame]) -> Iterator[IntArray]:
    """Yield a vertex for each agent at each time, because visualisers cannot show an agent on an edge.

    An agent in transit is shown on its origin until another needs that, and from then on where it lands.
    """
    is_ahead = np.zeros(len(frames[0].origin), bool)
    for frame in frames:
        in_transit = frame.progress > 0
        is_ahead &= in_transit
        while True:
            shown = np.where(is_ahead, frame.target, frame.origin)
            gives_way = in_transit & ~is_ahead & (np.bincount(shown, ~frame.gone)[shown] > 1)
            if not gives_way.any():
                break
            is_ahead |= gives_way
        yield shown


def _require_no_false_conflict(frames: list[Frame], shown: list[IntArray]) -> None:
    for frame, before, now in zip(frames[1:], shown, shown[1:]):
        holders: dict[frozenset[int], int] = {}
        for agent, (origin, vertex) in enumerate(zip(before.tolist(), now.tolist())):
            for place in {frozenset([vertex]), frozenset([origin, vertex])}:
                other = holders.setdefault(place, agent)
                if other != agent and not frame.collided[[agent, other]].all():
                    raise InputError(
                        "This format cannot show an agent on an edge, or one that vanishes, so agents "
                        f"{other} and {agent} would falsely seem to collide at time {frame.time}. Write a "
                        ".csv or .gif file."
                    )


def _by_time(paths: pd.DataFrame) -> list[str]:
    """Return the lines that LaCAM's visualiser reads. The column, x, comes first."""
    return [
        f"{time}:" + "".join(f"({col},{row})," for row, col in zip(rows["row"], rows["col"]))
        for time, rows in paths.groupby("time")
    ]


def _by_agent(paths: pd.DataFrame, arrivals: IntArray) -> list[str]:
    """Return the lines that EECBS and MAPF-LNS write.

    The row comes first, and a path ends when its agent arrives.
    """
    paths = paths[paths["time"] <= arrivals[paths["agent"]]]
    return [
        f"Agent {agent}: " + "".join(f"({row},{col})->" for row, col in zip(rows["row"], rows["col"]))
        for agent, rows in paths.groupby("agent")
    ]


def _arrivals(frames: list[Frame]) -> IntArray:
    """Return the time from which each agent stays at its goal, or the episode's end if there is none."""
    goals = frames[-1].goal
    is_away = [(one.origin != goals) | (one.goal != goals) | (one.progress > 0) for one in frames]
    return (np.array(is_away) * np.arange(1, len(frames) + 1)[:, None]).max(axis=0)


def _grid_of(instance: Instance, suffix: str) -> Grid:
    if not isinstance(instance.graph, Grid):
        raise InputError(f"Visualisers read {suffix} files of grids alone. For a graph, write a .csv file.")
    return instance.graph


def map_text(instance: Instance) -> str:
    """Return the instance's map as a MovingAI .map file."""
    rows = as_rows(_grid_of(instance, ".map").obstacles)
    return "\n".join(["type octile", f"height {len(rows)}", f"width {len(rows[0])}", "map", *rows, ""])


def as_text(instance: Instance, frames: list[Frame], suffix: str, lifelong: bool = False) -> str:
    """Return the content of a .csv, .txt, .paths or .json file."""
    if suffix == ".csv":
        paths = table(instance, frames)
        return tables.csv(paths.astype({"vertex": str}) if "vertex" in paths else paths)
    grid = _grid_of(instance, suffix)
    shown = list(_on_vertices(frames))
    if suffix == ".json":
        return planviz_json(grid, frames, np.array(shown), None if lifelong else _arrivals(frames))
    _require_no_false_conflict(frames, shown)
    paths = table(
        instance,
        [frame._replace(origin=vertices, gone=frames[0].gone) for frame, vertices in zip(frames, shown)],
    )
    lines = _by_time(paths) if suffix == ".txt" else _by_agent(paths, _arrivals(frames))
    return "".join(f"{line}\n" for line in lines)
