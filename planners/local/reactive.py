"""A reactive planner for the local track: A* round the agents in view, and a rule for making way.

In each step an agent searches the whole map. A cell costs more if it sees an agent there, or has seen one
parked there, and more still the longer it has been held up. An agent that has stood beside another for a
while goes to a *refuge*, a free cell next to a junction, and waits there for the other to pass.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray, Records
from ndmapf_env.compiled.heap import Heap, drop_least, push
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.draws import uniform
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import turns
from ndmapf_env.sim.right_of_way import (
    DIRECTIONS,
    PROGRESS,
    LocalView,
    closed_directions,
    eighths_at,
    has,
    heading_at,
    planes_as_view,
)
from planners.local.careful.deadlock_mask import deadlock_directions
from planners.local.careful.known_map import KnownMap, MapTables
from planners.local.careful.local_paths import LocalPaths, explore
from planners.local.egocentric import CENTRE, NEIGHBOURS, SIDE
from planners.local.planner import DecentralisedPlanner, Sight

# What it may cost to get past an agent, in steps. These values were tuned on training instances.
_PARKED = 6.0
_STANDING = np.array([14.0, 3.5, 0.45])  # one whose goal lies against the move, to its side, or along it
_IN_TRANSIT = 0.5
_DISCOUNT = 0.96  # for each step of distance, because it may have gone by then
_CLOSED = 0.5  # for a first move that must wait
_NOISE = 0.1
_IMPATIENCE = 0.6  # Those costs rise by this share in each step in which the agent is held up,
_MOST_IMPATIENCE = 20.0
_CALMING = 0.95  # and this much of the rise stays in any other step.
_CROWD = 4  # agents under way in the view, from which an agent keeps to the highways

# Making way. The patience is in steps.
PATIENCE_AT_THE_GOAL = 2.5
_PATIENCE = 9
_PATIENCE_ALONE = 27  # with no neighbour that is under way
_YIELDS = 0.55  # the probability in each further step, so that two who meet seldom both do
_AHEAD_OF_THE_PUSHER = 30.0  # the cost of a move to a refuge that leads towards the other's goal
_IN_A_DEAD_END = 7.0
_TAKES_A_REFUGE = 0.75  # the probability for each that it finds
_STAYS = 0.3  # steps in the refuge, on average
_STAYS_IF_PARKED = 4.0  # times as long, if it has left its goal
_GIVES_UP = 0.65  # the probability that a step counts as one of those if its way to the refuge is blocked
# After each recent attempt it looks further, stays longer and gives up later.
_FURTHER, _LONGER, _LATER = 0.25, 0.6, 1.5
_ATTEMPTS_MEMORY = 0.98

_EXPANSIONS = 400
_ANY_REFUGE = -1

_MEMORY = np.dtype(
    [
        ("vertex", "i4"),  # in the last step
        ("heading", "i4"),
        ("stood", "i4"),  # steps beside an agent that is under way
        ("refuge", "i4"),  # where it goes to make way
        ("yielding", "i4"),  # steps for which it will stand still before it stops making way
        ("impatience", "f4"),
        ("attempts", "f4"),  # to make way, lately
    ]
)
_NODE = np.dtype(
    [("cost", "f8"), ("search", "i8"), ("parent", "i4"), ("first_action", "i2"), ("heading", "i2")]
)


class Reaction(NamedTuple):
    """The agents' memories in one episode, and the scratch of their searches."""

    memory: Records  # (agent,) of _MEMORY
    parked: BoolArray  # (agent, vertex): whether an agent was at its goal there when it last looked
    cells: IntArray  # (vertex, 2)
    vertex_at: IntArray  # (row, column)
    dead_ends: BoolArray  # (vertex,)
    nodes: Records  # (vertex + 1,) of _NODE; the last counts the searches
    heap: Heap
    local_paths: LocalPaths
    seed: Any

    @classmethod
    def empty(cls, known: KnownMap, agents: int, seed: int) -> "Reaction":
        grid = known.grid
        return cls(
            np.zeros(agents, _MEMORY),
            np.zeros((agents, grid.num_vertices), bool),
            grid.cells,
            grid.vertex_at,
            known.dead_ends,
            np.zeros(grid.num_vertices + 1, _NODE),
            Heap.empty(DIRECTIONS * _EXPANSIONS),
            LocalPaths.empty(),
            np.uint64(seed),
        )


class Costs(NamedTuple):
    """The costs-to-go of the agents in a `Sight`, as (table row, vertex), and each one's table row."""

    plain: FloatArray
    plain_rows: IntArray
    by_highways: FloatArray
    highway_rows: IntArray

    @classmethod
    def of(cls, known: KnownMap, goals: IntArray) -> "Costs":
        return cls(*known.plain_cost_to_go(goals), *known.highway_cost_to_go(goals))


class _Query(NamedTuple):
    target: (
        Any  # a vertex as int64, or _ANY_REFUGE: a free vertex beside a junction, where others can get past
    )
    edge_costs: FloatArray  # (vertex, action)
    to_go: FloatArray  # (vertex,): the heuristic, or empty
    closed: int  # the directions in which it cannot go in this step
    deadlocked: int  # those in which it must not go at all
    eighths: int  # the bearing of the agent that it makes way for


@subkernel
def view_of(map_tables: MapTables, sight: Sight, row: int) -> LocalView:
    return planes_as_view(map_tables.grid_tables, sight.views[row], SIDE, sight.time)


@subkernel
def _draw(reaction: Reaction, sight: Sight, row: int, number: int) -> float:
    return uniform(reaction.seed, sight.agents[row], (sight.time << 24) + number)


@subkernel
def _look_around(reaction: Reaction, sight: Sight, row: int, view: LocalView) -> int:
    """Remember who is parked in the view, and return how many agents in it are under way."""
    top, left = reaction.cells[sight.vertices[row], 0], reaction.cells[sight.vertices[row], 1]
    radius = min(sight.radius, SIDE // 2)
    height, width = reaction.vertex_at.shape
    count = 0
    for y in range(max(top - radius, 0), min(top + radius + 1, height)):
        for x in range(max(left - radius, 0), min(left + radius + 1, width)):
            cell = CENTRE + (y - top) * SIDE + x - left
            if reaction.vertex_at[y, x] >= 0:
                reaction.parked[sight.agents[row], reaction.vertex_at[y, x]] = view.agents[cell] == 0.5
                count += view.agents[cell] == 1 or view.transit[cell] == 1
    return count


@subkernel
def _hindrance(
    reaction: Reaction, sight: Sight, row: int, view: LocalView, vertex: int, action: int
) -> float:
    """Return the steps that it may cost to get past whoever is on a vertex, for a move in this direction."""
    if vertex == sight.vertices[row]:
        return 0.0
    if reaction.parked[sight.agents[row], vertex]:
        return _PARKED
    down = reaction.cells[vertex, 0] - reaction.cells[sight.vertices[row], 0]
    right = reaction.cells[vertex, 1] - reaction.cells[sight.vertices[row], 1]
    if max(abs(down), abs(right)) > SIDE // 2:
        return 0.0
    cell = CENTRE + down * SIDE + right
    if view.agents[cell] > 0:
        progress = PROGRESS[eighths_at(view, cell), action]
        return _STANDING[progress + 1] * _DISCOUNT ** (abs(down) + abs(right))
    return _IN_TRANSIT * view.transit[cell]


@subkernel
def _is_a_junction(map_tables: MapTables, vertex: int) -> bool:
    exits = 0
    for action in range(1, DIRECTIONS):
        exits += map_tables.grid_tables.neighbours[vertex, action] >= 0
    return exits > 2


@subkernel
def _search(map_tables: MapTables, reaction: Reaction, sight: Sight, row: int, query: _Query) -> int:
    """Run A*, and return the vertex at which it ends. Its node has the first move of the way there."""
    view, grid_tables, nodes = view_of(map_tables, sight, row), map_tables.grid_tables, reaction.nodes
    weight = 1 + reaction.memory[sight.agents[row]].impatience
    start = vertex = sight.vertices[row]
    nodes[-1].search += 1
    nodes[start].search, nodes[start].cost, nodes[start].first_action = nodes[-1].search, 0.0, WAIT
    nodes[start].heading = heading_at(view, CENTRE)
    size = 0
    for _ in range(_EXPANSIONS):
        for action in range(1, DIRECTIONS):
            aim, landings = grid_tables.neighbours[vertex, action], grid_tables.landings[vertex, action]
            if aim < 0 or (vertex == start and landings & query.deadlocked):
                continue
            cost = (
                nodes[vertex].cost + query.edge_costs[vertex, action] + turns(nodes[vertex].heading, action)
            )
            for direction in range(1, DIRECTIONS):
                if has(landings, direction):
                    landing = grid_tables.neighbours[vertex, direction]
                    cost += weight * _hindrance(reaction, sight, row, view, landing, direction)
            if vertex == start:
                cost += _CLOSED * (landings & query.closed != 0)
                cost += _NOISE * weight * _draw(reaction, sight, row, action)
            if query.target == _ANY_REFUGE:
                cost += (
                    _AHEAD_OF_THE_PUSHER * (PROGRESS[query.eighths, action] > 0)
                    + _IN_A_DEAD_END * reaction.dead_ends[aim]
                )
            if nodes[aim].search != nodes[-1].search or cost < nodes[aim].cost - 1e-6:
                nodes[aim].search, nodes[aim].cost, nodes[aim].parent = nodes[-1].search, cost, vertex
                nodes[aim].first_action = action if vertex == start else nodes[vertex].first_action
                nodes[aim].heading = action if nodes[vertex].heading else 0
                # Of equally good ways, it follows one.
                push(reaction.heap, size, cost + 1.001 * query.to_go[aim] if len(query.to_go) else cost, aim)
                size += 1
        if size == 0:
            break
        vertex = reaction.heap.item[0]
        size -= 1
        drop_least(reaction.heap, size)
        if query.target == _ANY_REFUGE and _is_a_junction(map_tables, nodes[vertex].parent):
            is_free = _hindrance(reaction, sight, row, view, vertex, WAIT) == 0
            if (
                is_free
                and _draw(reaction, sight, row, DIRECTIONS + vertex)
                * (1 + _FURTHER * reaction.memory[sight.agents[row]].attempts)
                < _TAKES_A_REFUGE
            ):
                break
        if vertex == query.target:
            break
    return vertex


@subkernel
def _pusher(view: LocalView) -> int:
    """Return the cell of a neighbour that is under way, or else the centre."""
    found = CENTRE
    for direction in range(1, DIRECTIONS):
        found = NEIGHBOURS[CENTRE, direction] if view.agents[NEIGHBOURS[CENTRE, direction]] == 1 else found
    return found


@subkernel
def react(
    map_tables: MapTables,
    reaction: Reaction,
    sight: Sight,
    row: int,
    costs: Costs,
    closed: int,
    patience: float,
) -> int:
    """Return a standing agent's action, which does not end in the `closed` directions.

    An agent at its goal makes way after about `patience` steps.
    """
    own, view = reaction.memory[sight.agents[row]], view_of(map_tables, sight, row)
    vertex, goal, pusher = sight.vertices[row], sight.goals[row], _pusher(view)
    has_moved = vertex != own.vertex
    has_turned = heading_at(view, CENTRE) != own.heading and not has_moved
    own.vertex, own.heading = vertex, heading_at(view, CENTRE)
    own.attempts *= _ATTEMPTS_MEMORY
    own.stood = 0 if has_moved else own.stood + 1 if pusher != CENTRE or vertex != goal else 0
    is_content = has_moved or vertex == (own.refuge if own.yielding else goal)
    if not has_turned:
        own.impatience = (
            own.impatience * _CALMING if is_content else min(own.impatience + _IMPATIENCE, _MOST_IMPATIENCE)
        )
    if own.yielding and not (has_moved or has_turned):
        own.yielding -= (
            vertex == own.refuge or _draw(reaction, sight, row, -2) * (1 + _LATER * own.attempts) < _GIVES_UP
        )
    if not is_content:
        patience = _PATIENCE if pusher != CENTRE else _PATIENCE_ALONE
    makes_way = own.stood > patience and _draw(reaction, sight, row, 0) < _YIELDS
    if vertex == (own.refuge if own.yielding else goal) and not makes_way:
        return WAIT
    deadlocked = 0
    if map_tables.has_wrong_turns:
        reached = explore(map_tables, vertex, reaction.local_paths)
        deadlocked, may_deadlock = deadlock_directions(map_tables, view, reaction.local_paths, reached, goal)
        deadlocked &= ~(1 << WAIT)
        closed |= may_deadlock & ~(1 << WAIT)
    is_crowded = _look_around(reaction, sight, row, view) >= _CROWD
    edge_costs, to_go = map_tables.durations, costs.plain[costs.plain_rows[row]]
    if makes_way:
        query = _Query(_ANY_REFUGE, edge_costs, to_go[:0], closed, deadlocked, eighths_at(view, pusher))
        own.refuge, own.stood = _search(map_tables, reaction, sight, row, query), 0
        hold = (_STAYS + _LONGER * own.attempts) * (_STAYS_IF_PARKED if vertex == goal else 1.0)
        own.attempts += 1
        own.yielding = 1 + int(2 * hold * _draw(reaction, sight, row, -1))
    if own.yielding:
        goal, to_go = own.refuge, to_go[:0]
    elif is_crowded and map_tables.has_highways:
        edge_costs, to_go = map_tables.edge_costs, costs.by_highways[costs.highway_rows[row]]
    query = _Query(np.int64(goal), edge_costs, to_go, closed, deadlocked, 0)
    action = reaction.nodes[_search(map_tables, reaction, sight, row, query)].first_action
    is_closed = map_tables.grid_tables.landings[vertex, action] & closed != 0
    return WAIT if is_closed and not turns(own.heading, action) else action


@kernel
def _react_all(
    map_tables: MapTables, reaction: Reaction, sight: Sight, costs: Costs, actions: IntArray
) -> None:
    for row in range(len(actions)):
        if not sight.in_transit[row]:
            taken, outranked = closed_directions(view_of(map_tables, sight, row), sight.vertices[row])
            actions[row] = react(
                map_tables, reaction, sight, row, costs, taken | outranked, PATIENCE_AT_THE_GOAL
            )


_pinned_react_all = Pinned(_react_all)


class _Episode(NamedTuple):
    known: KnownMap
    reaction: Reaction

    def step(self, sight: Sight, seen: Mapping[str, Array]) -> IntArray:
        actions = np.zeros(len(sight.agents), np.int64)
        _pinned_react_all(
            self.known.map_tables, self.reaction, sight, Costs.of(self.known, sight.goals), actions
        )
        return actions


class Reactive(DecentralisedPlanner):
    """This planner of the local track goes round the agents that it sees, and makes way if it blocks one.

    It is the control for `careful`: it has the same masks and the same highways, and a search in place of the
    network. It plays every task on a grid, and never collides if the model is right. It may not finish.

    Args:
        seed: The seed of its random choices.
    """

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)

    def _controller(self, known: KnownMap, seed: int) -> _Episode:
        return _Episode(known, Reaction.empty(known, self._agents, seed))
