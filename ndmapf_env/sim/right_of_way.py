"""Right of way, an action mask that prevents collisions without communication.

An agent may begin a move if each vertex on which it can end is free, and it has the highest priority among
the standing agents that could end there too. Priorities are computed from the 3×3 cells around that vertex.
All of those agents see these cells, so they agree on who may move. docs/right_of_way.md has the proof.

Unlike in PIBT, nobody is pushed and nobody follows closely, because an agent does not know what the others
choose. The kernels read only one agent's view, its vertex, the time and the map.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array, FloatArray, IntArray, unsigned
from ndmapf_env.checks import InputError, Unsupported
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Graph, Outcomes, outcome_range
from ndmapf_env.model.grid import STEPS, Grid
from ndmapf_env.model.headings import NO_HEADING, turns
from ndmapf_env.sim.observation import AGENTS, BEARING, HEADING, TRANSIT, as_stored

MASKS = ("walls", "right_of_way", "handshake")
LEAST_RADIUS = 2
_LABEL = "ndmapf_mask"

Space = TypeVar("Space", bound=spaces.Space[Any])

# A direction is numbered as the action that aims there. A set of directions is one bit for each.
DIRECTIONS = len(STEPS)
OPPOSITE = np.array([0, 2, 1, 4, 3])
_SLOW = 1 << DIRECTIONS  # a further bit, for a move that can take more than one step

BEARINGS = np.array([(0, 0), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1)])
"""(eighths, 2): the signs of the rows and the columns to the goal, for each value of a view's bearing."""
PROGRESS = BEARINGS @ STEPS.T  # (eighths, action): 1 towards the goal, -1 away from it, or else 0

# The priorities, lowest first. They rise with the chance that an agent wants a cell, judged by its bearing.
NO_RIVAL, _AT_GOAL, _BACKWARDS, _SIDEWAYS, _ONE_OF_SEVERAL_MOVES, _ONLY_MOVE, _ITS_TURN = range(7)

_COLOURS = 4
_HIGHEST = _COLOURS - 1
_PHASES = np.array([0, 3, 1, 2])  # In this order, two rivals change places at least every second step.
_STEPS_TO_A_TURN = 4


class GridTables(NamedTuple):
    """The tables of a grid that the rule needs."""

    neighbours: IntArray  # (vertex, direction), or -1 at a wall
    landings: IntArray  # (vertex, action), uint8: the directions in which it can end, and _SLOW
    colours: IntArray  # (vertex,), uint8: the four neighbours of any cell have four different ones


class LocalView(NamedTuple):
    """One agent's view, on the map. A *cell* is an index into its channels."""

    grid_tables: GridTables
    agents: FloatArray
    transit: FloatArray
    bearing: FloatArray
    heading: FloatArray  # empty if agents have none
    side: int
    centre: int
    time: int


@kernel
def _list_landings(outcomes: Outcomes, landings: IntArray) -> None:
    for vertex in range(len(landings)):
        for action in range(1, DIRECTIONS):
            begin, end = outcome_range(outcomes, vertex, action)
            for outcome in range(begin, end):
                for direction in range(DIRECTIONS):
                    if outcomes.intended[vertex, direction] == outcomes.target[outcome]:
                        landings[vertex, action] |= 1 << direction
                if outcomes.duration[outcome] > 1:
                    landings[vertex, action] |= _SLOW


def require_grid(graph: Graph) -> Grid:
    """Return the grid without any headings."""
    if not isinstance(graph, Grid):
        raise Unsupported(
            "Right of way needs a grid, and so do messages: on another graph a view does not show who else "
            "could land on a vertex. Use Shielded there."
        )
    return graph.plain


def require_radius(radius: int) -> None:
    if radius < LEAST_RADIUS:
        raise InputError(
            f"Right of way and the handshake need a view_radius of at least {LEAST_RADIUS}, not {radius}: an "
            "agent must see who else is next to the cells beside it."
        )


def labelled(space: Space, mask: str) -> Space:
    """Label an action space with the env's mask.

    SB3 saves the label with a model, which then knows its mask.
    """
    if mask != MASKS[0]:
        vars(space)[_LABEL] = mask
    return space


def mask_of(space: spaces.Space[Any]) -> str:
    return vars(space).get(_LABEL, MASKS[0])


def grid_tables_of(graph: Graph) -> GridTables:
    graph = require_grid(graph)
    rows, columns = graph.cells.T
    landings = np.zeros(graph.outcomes.intended.shape, np.uint8)
    _list_landings(graph.outcomes, landings)
    colours = rows % 2 + 2 * ((rows + columns) // 2 % 2)
    return GridTables(graph.outcomes.intended, landings, colours.astype(np.uint8))


@subkernel
def local_view_of(grid_tables: GridTables, view: FloatArray, side: int, time: int) -> LocalView:
    """Split a flattened (channel, row, column) `view` into the channels that the rule reads."""
    area = side * side
    agents = view[AGENTS * area :]
    transit = view[TRANSIT * area :]
    bearing = view[BEARING * area :]
    heading = view[HEADING * area : (HEADING + (len(view) >= (HEADING + 1) * area)) * area]
    return LocalView(grid_tables, agents, transit, bearing, heading, side, area // 2, time)


@subkernel
def planes_as_view(grid_tables: GridTables, planes: FloatArray, side: int, time: int) -> LocalView:
    """As `local_view_of`, for a view of the shape (channel, cell)."""
    heading = planes[-1][: side * side * (len(planes) > HEADING)]
    return LocalView(
        grid_tables, planes[AGENTS], planes[TRANSIT], planes[BEARING], heading, side, side * side // 2, time
    )


@subkernel
def has(directions: int, direction: int) -> bool:
    return directions & (1 << direction) != 0


@subkernel
def beside(local_view: LocalView, cell: int, direction: int) -> int:
    return cell + STEPS[direction, 0] * local_view.side + STEPS[direction, 1]


@subkernel
def is_occupied(local_view: LocalView, cell: int) -> bool:
    """Return whether an agent stands there, or is in transit and aims there."""
    return local_view.agents[cell] > 0 or local_view.transit[cell] == as_stored(local_view.transit, 1.0)


@subkernel
def _may_land_there(local_view: LocalView, origin: int, cell: int, direction: int) -> bool:
    """Return whether an agent in transit from `origin` may land in this direction.

    A view does not say which aim belongs to which origin, so every aim beside the origin counts.
    """
    for action in range(1, DIRECTIONS):
        landings = local_view.grid_tables.landings[origin, action]
        is_aimed_at = local_view.transit[beside(local_view, cell, action)] == as_stored(
            local_view.transit, 1.0
        )
        if landings & _SLOW and has(landings, direction) and is_aimed_at:
            return True
    return False


@subkernel
def is_taken(local_view: LocalView, vertex: int, cell: int) -> bool:
    """Return whether an agent stands there, or one in transit can land there."""
    if is_occupied(local_view, cell):
        return True
    for direction in range(DIRECTIONS):
        origin_cell = beside(local_view, cell, direction)
        if local_view.transit[origin_cell] > 0:  # An aim can hide an origin, so it counts as one.
            origin = local_view.grid_tables.neighbours[vertex, direction]
            if origin >= 0 and _may_land_there(local_view, origin, origin_cell, OPPOSITE[direction]):
                return True
    return False


NONE_UNSEEN = -1


@subkernel
def looks_open(local_view: LocalView, vertex: int, cell: int, action: int, unseen: int) -> bool:
    """Return whether the move exists and its landings are free, ignoring the one in direction `unseen`."""
    landings = local_view.grid_tables.landings[vertex, action]
    for direction in range(1, DIRECTIONS):
        counts = has(landings, direction) and direction != unseen
        if counts and is_occupied(local_view, beside(local_view, cell, direction)):
            return False
    return landings != 0


@subkernel
def eighths_at(local_view: LocalView, cell: int) -> int:
    """Return the bearing of the agent on a cell, as an index into BEARINGS."""
    return min(max(int(8 * local_view.bearing[cell] / as_stored(local_view.bearing, 1.0) + 0.5), 0), 8)


@subkernel
def heading_at(local_view: LocalView, cell: int) -> int:
    if len(local_view.heading) == 0:
        return NO_HEADING
    return min(max(int(4 * local_view.heading[cell] / as_stored(local_view.heading, 1.0) + 0.5), 0), 4)


@subkernel
def faces(local_view: LocalView, vertex: int, cell: int, direction: int) -> bool:
    """Return whether the heading of the agent on a cell lets it land in this direction without a turn."""
    heading = heading_at(local_view, cell)
    return heading == NO_HEADING or has(local_view.grid_tables.landings[vertex, heading], direction)


@subkernel
def priority_of(local_view: LocalView, vertex: int, cell: int, direction: int) -> int:
    """Return the priority of the agent on this cell for its neighbour in this direction."""
    progress = PROGRESS[eighths_at(local_view, cell)]
    behind = OPPOSITE[direction]  # The rival that it faces cannot see that far.
    moves_forward = 0
    can_land = False
    best_progress = -1
    for action in range(1, DIRECTIONS):
        if looks_open(local_view, vertex, cell, action, behind):
            if progress[action] > 0:
                moves_forward += 1
            if has(local_view.grid_tables.landings[vertex, action], direction):
                can_land = True
                best_progress = max(best_progress, progress[action])
    if not can_land:
        return NO_RIVAL
    if local_view.agents[cell] < as_stored(local_view.agents, 1.0):
        return _AT_GOAL
    if moves_forward == 0:  # It has to go round or back, and nobody knows which way.
        return _ONE_OF_SEVERAL_MOVES
    if best_progress > 0:
        return _ONLY_MOVE if moves_forward == 1 else _ONE_OF_SEVERAL_MOVES
    return _SIDEWAYS if best_progress == 0 else _BACKWARDS


@subkernel
def tie_breaker(grid_tables: GridTables, vertex: int, phase: int) -> int:
    """Return a number from 0 to _HIGHEST that no two rivals share.

    Each vertex has the highest in every fourth phase.
    """
    return grid_tables.colours[vertex] ^ _PHASES[phase % _COLOURS]


@subkernel
def _rank(local_view: LocalView, vertex: int, cell: int, direction: int) -> int:
    """Rank an agent by its priority, and then by the tie-breaker.

    To prevent starvation, each colour in turn outranks all priorities.
    """
    priority = priority_of(local_view, vertex, cell, direction)
    turn, step = divmod(local_view.time, _STEPS_TO_A_TURN)
    is_its_turn = (
        step == _STEPS_TO_A_TURN - 1 and tie_breaker(local_view.grid_tables, vertex, turn) == _HIGHEST
    )
    if is_its_turn and priority != NO_RIVAL:
        priority = _ITS_TURN
    return priority * _COLOURS + tie_breaker(local_view.grid_tables, vertex, local_view.time)


@subkernel
def _is_outranked(local_view: LocalView, vertex: int, cell: int, direction: int) -> bool:
    wanted = local_view.grid_tables.neighbours[vertex, direction]
    wanted_cell = beside(local_view, cell, direction)
    for onward in range(1, DIRECTIONS):
        rival_cell = beside(local_view, wanted_cell, onward)
        if local_view.agents[rival_cell] > 0 and rival_cell != cell:
            rival = local_view.grid_tables.neighbours[wanted, onward]
            if not faces(local_view, rival, rival_cell, OPPOSITE[onward]):
                continue
            if _rank(local_view, rival, rival_cell, OPPOSITE[onward]) > _rank(
                local_view, vertex, cell, direction
            ):
                return True
    return False


@subkernel
def _is_uncontested(local_view: LocalView, cell: int) -> bool:
    """Return whether the view's own agent is the only one on or beside a cell next to it. Most cells are."""
    at = unsigned(cell)
    side = unsigned(local_view.side)
    one = unsigned(1)
    agents = (
        local_view.agents[at - side]
        + local_view.agents[at + side]
        + local_view.agents[at - one]
        + local_view.agents[at + one]
    )
    transit = (
        local_view.transit[at - side]
        + local_view.transit[at + side]
        + local_view.transit[at - one]
        + local_view.transit[at + one]
    )
    return (
        agents + transit + local_view.agents[at] + local_view.transit[at]
        == local_view.agents[unsigned(local_view.centre)]
    )


@subkernel
def closed_directions(local_view: LocalView, vertex: int) -> tuple[int, int]:
    """Return the directions in which the next cell is not free, and those in which another has priority."""
    centre = local_view.centre
    taken, outranked = 0, 0
    for direction in range(1, DIRECTIONS):
        neighbour = local_view.grid_tables.neighbours[vertex, direction]
        if _is_uncontested(local_view, beside(local_view, centre, direction)) or neighbour < 0:
            continue
        if is_taken(local_view, neighbour, beside(local_view, centre, direction)):
            taken |= 1 << direction
        elif _is_outranked(local_view, vertex, centre, direction):
            outranked |= 1 << direction
    return taken, outranked


@subkernel
def restrict(local_view: LocalView, vertex: int, mask: Array) -> None:
    """Take the moves that the rule forbids out of an agent's action mask. A turn is always safe."""
    taken, outranked = closed_directions(local_view, vertex)
    if taken | outranked:
        heading = heading_at(local_view, local_view.centre)
        for action in range(1, DIRECTIONS):
            if not turns(heading, action):
                mask[action] &= local_view.grid_tables.landings[vertex, action] & (taken | outranked) == 0
