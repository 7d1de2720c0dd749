"""Seeded maps and start/goal sets, so that nothing has to be downloaded. Maps are rows of "." and "@"."""

from collections.abc import Callable

import numpy as np

from ndmapf_env import draws
from ndmapf_env.arrays import BoolArray
from ndmapf_env.checks import MAX_AGENTS, InputError, number, whole
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid, GridLike, as_rows, check_size
from ndmapf_env.model.instance import Instance

__all__ = ["InstanceSampler", "empty_map", "maze_map", "random_map", "room_map", "warehouse_map"]


def empty_map(height: int, width: int) -> list[str]:
    check_size(height, width)
    return ["." * width] * height


def random_map(height: int, width: int, density: float = 0.2, *, seed: int = 0) -> list[str]:
    """The share `density` of the cells are obstacles."""
    check_size(height, width)
    rank = draws.uniforms(seed, draws.MAP, height * width).argsort().reshape(height, width)
    return as_rows(rank < round(number(density, "density", 0, 1) * height * width))


def _chambers(height: int, width: int, size: int, door: int, loops: float, seed: int) -> BoolArray:
    """Square chambers, joined by a random spanning tree of doors and the share `loops` of the others."""
    from scipy.cluster.hierarchy import DisjointSet

    check_size(height, width)
    pitch = size + 1
    walls = (np.arange(height)[:, None] % pitch == size) | (np.arange(width) % pitch == size)
    corners = [(row, col) for row in range(0, height, pitch) for col in range(0, width, pitch)]
    pairs = [((row, col), (row + pitch, col)) for row, col in corners if row + pitch < height]
    pairs += [((row, col), (row, col + pitch)) for row, col in corners if col + pitch < width]
    order, extra, shift = draws.uniforms(seed, draws.MAP, 3 * len(pairs)).reshape(3, -1)
    joined = DisjointSet(corners)
    for at in order.argsort():
        (row, col), other = pairs[at]
        if joined.merge((row, col), other) or extra[at] < loops:
            below = other[0] > row
            span = min(size, width - col if below else height - row)
            offset = int(shift[at] * max(span - door + 1, 1))
            if below:
                walls[row + size, col + offset : col + offset + door] = False
            else:
                walls[row + offset : row + offset + door, col + size] = False
    return walls


def room_map(height: int, width: int, room: int = 3, *, seed: int = 0) -> list[str]:
    """Connected square rooms, `room` cells a side, with doors one cell wide."""
    return as_rows(_chambers(height, width, whole(room, "room", 1), 1, 0.6, seed))


def maze_map(height: int, width: int, corridor: int = 2, *, seed: int = 0) -> list[str]:
    """A maze without loops whose passages are `corridor` cells wide."""
    return as_rows(_chambers(height, width, whole(corridor, "corridor", 1), corridor, 0.0, seed))


def warehouse_map(
    shelf_rows: int = 20, shelf_columns: int = 10, shelf: int = 10, margin: int = 25
) -> list[str]:
    """Shelves of 2 × `shelf` cells between single aisles, with an open `margin` left and right."""
    height = 3 * whole(shelf_rows, "shelf_rows", 1) + 3
    inner = whole(shelf_columns, "shelf_columns", 1) * (whole(shelf, "shelf", 1) + 1) - 1
    check_size(height, inner + 2 * whole(margin, "margin", 1) + 2)
    aisle, shelves = (
        f"@{'.' * margin}{middle}{'.' * margin}@"
        for middle in ("." * inner, ".".join(["@" * shelf] * shelf_columns))
    )
    return ["@" * len(aisle), *[aisle, shelves, shelves] * shelf_rows, aisle, "@" * len(aisle)]


class InstanceSampler:
    """`sampler(seed)` is an instance with random starts and goals, all in the largest connected region.

    `world` is a map, a graph, or a function from a seed to a map, which gives a new map each time.
    """

    def __init__(
        self, world: GridLike | Graph | Callable[[int], GridLike], agents: int, dynamics: Dynamics = None
    ) -> None:
        if isinstance(world, Graph) and dynamics is not None:
            raise InputError("A graph has its outcomes already; dynamics applies to maps.")
        self.agents = whole(agents, "agents", 1, MAX_AGENTS)
        self._dynamics = dynamics
        self._world = world if isinstance(world, Graph) or callable(world) else Grid(world, dynamics)

    def __call__(self, seed: int) -> Instance:
        graph = self._world if isinstance(self._world, Graph) else Grid(self._world(seed), self._dynamics)
        region = np.flatnonzero(graph.regions == np.bincount(graph.regions[graph.regions >= 0]).argmax())
        if len(region) < self.agents:
            raise InputError(
                f"{self.agents} agents do not fit in a connected region of {len(region)} vertices."
            )
        starts, goals = (
            [
                graph.names[at]
                for at in region[draws.uniforms(seed, stream, len(region)).argsort()[: self.agents]]
            ]
            for stream in (draws.STARTS, draws.GOALS)
        )
        return Instance(graph, starts, goals, f"sample-{seed}")
