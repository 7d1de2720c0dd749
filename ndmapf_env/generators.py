"""Seeded maps and start/goal sets, so that nothing has to be downloaded. Maps are rows of "." and "@"."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env import draws
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.checks import MAX_AGENTS, MAX_SIDE, InputError, check_float, check_int
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.files.map_text import as_rows, check_size
from ndmapf_env.files.maps import obstacles_of
from ndmapf_env.model.actual import ActualDynamics, actual_on
from ndmapf_env.model.dynamics import Dynamics, Kind, kinds_of
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.grid import Grid, GridLike
from ndmapf_env.model.headings import drawn_headings, has_headings, states_of, with_headings
from ndmapf_env.model.instance import Instance
from ndmapf_env.model.named import graph_from

__all__ = ["InstanceSampler", "empty_map", "maze_map", "random_map", "room_map", "warehouse_map"]


def empty_map(height: int, width: int) -> list[str]:
    """Return the rows of a map with `height` × `width` cells and no obstacles."""
    check_size(height, width)
    return ["." * width] * height


def random_map(height: int, width: int, density: float = 0.2, *, seed: int = 0) -> list[str]:
    """Return the rows of a map with obstacles on random cells.

    Args:
        height: The number of rows.
        width: The number of columns.
        density: The share of the cells that are obstacles.
        seed: The seed that places the obstacles.
    """
    check_size(height, width)
    rank = draws.uniforms(seed, draws.MAP, height * width).argsort().reshape(height, width)
    return as_rows(rank < round(check_float(density, "density", 0, 1) * height * width))


class _Doors(NamedTuple):
    """Each possible door: first all below a chamber, and then all to the right of one, in reading order."""

    order: IntArray  # in which they are tried
    is_loop: BoolArray  # whether it is opened even if its chambers are joined already
    shift: FloatArray  # how far along its wall it is
    width: int


@subkernel
def _root(parent: IntArray, chamber: int) -> int:
    while parent[chamber] != chamber:
        parent[chamber] = parent[parent[chamber]]
        chamber = parent[chamber]
    return chamber


@kernel
def _open_doors(walls: BoolArray, size: int, doors: _Doors, parent: IntArray) -> None:
    """Open doors by Kruskal's algorithm. `parent` is the union-find forest of the chambers."""
    height, width = walls.shape
    pitch = size + 1
    columns = (width + size) // pitch
    doors_below = len(parent) - columns
    for door in doors.order:
        is_below = door < doors_below
        down, across = divmod(door, columns) if is_below else divmod(door - doors_below, columns - 1)
        chamber = down * columns + across
        row = down * pitch
        col = across * pitch
        one = _root(parent, chamber)
        other = _root(parent, chamber + columns if is_below else chamber + 1)
        parent[max(one, other)] = min(one, other)
        if one != other or doors.is_loop[door]:
            span = min(size, width - col if is_below else height - row)
            offset = int(doors.shift[door] * max(span - doors.width + 1, 1))
            for along in range(offset, min(offset + doors.width, span)):
                walls[(row + size, col + along) if is_below else (row + along, col + size)] = False


def _chambers(height: int, width: int, size: int, door: int, loops: float, seed: int) -> BoolArray:
    """Return square chambers, joined by a random spanning tree of doors and the share `loops` of the other
    doors.
    """
    check_size(height, width)
    size = min(size, MAX_SIDE)
    pitch = size + 1
    walls = np.zeros((height, width), bool)
    walls[size::pitch] = walls[:, size::pitch] = True
    rows, columns = (height + size) // pitch, (width + size) // pitch
    count = (rows - 1) * columns + rows * (columns - 1)
    order, extra, shift = draws.uniforms(seed, draws.MAP, 3 * count).reshape(3, count)
    _open_doors(
        walls, size, _Doors(order.argsort(), extra < loops, shift, min(door, size)), np.arange(rows * columns)
    )
    return walls


def room_map(height: int, width: int, room: int = 3, *, seed: int = 0) -> list[str]:
    """Return the rows of a map of connected square rooms.

    Args:
        height: The number of rows.
        width: The number of columns.
        room: The number of cells on each side of a room.
        seed: The seed that places the doors.
    """
    return as_rows(_chambers(height, width, check_int(room, "room", 1), 1, 0.6, seed))


def maze_map(height: int, width: int, corridor: int = 2, *, seed: int = 0, loops: float = 0.0) -> list[str]:
    """Return the rows of a random maze.

    Args:
        height: The number of rows.
        width: The number of columns.
        corridor: The width of the passages, in cells.
        seed: The seed that places the walls.
        loops: The share of the inner walls that are opened, so that there are several routes.
    """
    loops = check_float(loops, "loops", 0, 1)
    return as_rows(_chambers(height, width, check_int(corridor, "corridor", 1), corridor, loops, seed))


def warehouse_map(
    shelf_rows: int = 20, shelf_columns: int = 10, shelf: int = 10, margin: int = 25
) -> list[str]:
    """Return the rows of a warehouse, with shelves two cells deep between aisles one cell wide.

    Args:
        shelf_rows: The number of shelves from top to bottom.
        shelf_columns: The number of shelves from left to right.
        shelf: The length of a shelf, in cells.
        margin: The width of the open floor to the left and the right of the shelves, in cells.
    """
    height = 3 * check_int(shelf_rows, "shelf_rows", 1) + 3
    inner = check_int(shelf_columns, "shelf_columns", 1) * (check_int(shelf, "shelf", 1) + 1) - 1
    check_size(height, inner + 2 * check_int(margin, "margin", 1) + 2)
    aisle, shelves = (
        f"@{'.' * margin}{middle}{'.' * margin}@"
        for middle in ("." * inner, ".".join(["@" * shelf] * shelf_columns))
    )
    return ["@" * len(aisle), *[aisle, shelves, shelves] * shelf_rows, aisle, "@" * len(aisle)]


def _lists_edges(world: Any) -> bool:
    """Return whether this is a list of edges as tuples. It raises if it can also be read as a map."""
    if not isinstance(world, list | tuple | set | frozenset) or not world:
        return False
    if not all(isinstance(edge, tuple) and len(edge) in (2, 3) for edge in world):
        return False
    try:
        obstacles_of(world)
    except InputError:
        return True
    raise InputError(
        f"{world!r:.60} could be edges or the rows of a map. Give rows as lists, or give the edges to "
        "Instance.on_graph and pass that instance's graph."
    )


def _graph_of(world: Any, dynamics: tuple[Kind, ...]) -> Graph:
    has_edges_as_keys = isinstance(world, Mapping) and all(isinstance(key, tuple) for key in world)
    if hasattr(world, "is_directed") or has_edges_as_keys or _lists_edges(world):
        world = graph_from(world)
    if not isinstance(world, Graph):
        return Grid(world, dynamics)
    if dynamics and world.dynamics:
        raise InputError("This graph has its dynamics already. Give them in one place.")
    return world.with_dynamics(dynamics) if dynamics else world


class InstanceSampler:
    """This sampler draws random starts and goals.

    Call it with a seed to get an instance, or pass it to an env.

    All starts and goals lie in the largest connected region of the map.

    Args:
        world: A map; a graph in any form that `Instance.on_graph` takes; or a function from a seed to either,
            which gives each instance a new one.
        agents: The number of agents, or (least, most) to draw the number from that range.
        dynamics: The uncertainty: a `Delay`, a `Pause`, a `WrongTurn` or a list of them. By default every
            move is certain.
        actual: The dynamics that the env draws from, if they differ from the model that methods are told.
            `[]` means no uncertainty.
        headings: For agents that must turn, on a grid: "random", or the way that all face at first. The
            starts and goals are the same as without headings.

    Examples:
        >>> from ndmapf_env import Delay
        >>> InstanceSampler(empty_map(8, 8), agents=3, dynamics=Delay(0.2))(seed=7)
        <Instance 'sample-7': 3 agents on 64 vertices>
    """

    def __init__(
        self,
        world: GridLike | Graph | Callable[[int], GridLike],
        agents: int | tuple[int, int],
        dynamics: Dynamics = None,
        *,
        actual: Dynamics = None,
        headings: str | None = None,
    ) -> None:
        least, most = agents if isinstance(agents, tuple | list) and len(agents) == 2 else (agents, agents)
        self._least = check_int(least, "agents", 1, MAX_AGENTS)
        self.agents = check_int(most, "agents", self._least, MAX_AGENTS)
        self.max_agents = self.agents if self._least < self.agents else None
        """The envs read this."""
        self._dynamics = kinds_of(dynamics)
        self._actual: Dynamics | ActualDynamics = None if actual is None else kinds_of(actual, "actual")
        self._headings = headings
        if headings is not None:
            drawn_headings(headings, 0, 0)  # It checks the value.
        self._world = world if callable(world) else self._graph(world)
        if isinstance(self._world, Graph):
            self._actual = actual_on(self._world, self._actual)

    def _graph(self, world: Any) -> Graph:
        graph = _graph_of(world, self._dynamics)
        if self._headings is None and has_headings(graph):
            raise InputError('This graph has headings. Give headings="random", or else its `plain` graph.')
        return graph if self._headings is None else with_headings(graph)

    def __call__(self, seed: int) -> Instance:
        seed = draws.checked_seed(seed)
        graph = self._world if isinstance(self._world, Graph) else self._graph(self._world(seed))
        region = graph.plain.largest_region
        agents = self.agents
        if len(region) < agents:
            raise InputError(f"{agents} agents do not fit in a connected region of {len(region)} vertices.")
        if self._least < agents:
            agents = self._least + draws.derive(seed, draws.TEAM_SIZE) % (agents - self._least + 1)
        starts, goals = (
            region[draws.uniforms(seed, stream, len(region)).argsort()[:agents]]
            for stream in (draws.STARTS, draws.GOALS)
        )
        if self._headings is not None:
            starts = states_of(graph, starts, drawn_headings(self._headings, seed, agents))
        instance = Instance.unchecked(graph, starts, goals, f"sample-{seed}", f"seed {seed}")
        instance.set_actual(actual_on(graph, self._actual))
        return instance
