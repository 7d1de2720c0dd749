"""The input of `careful`: egocentric features, and features of each move from the rule and the map.

It also narrows the choice. A move is allowed if it has the right of way and cannot end in a deadlock.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray, Records
from ndmapf_env.checks import MAX_CYCLES
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.sim.observation import AGENTS, RISKY, TRANSIT
from ndmapf_env.sim.right_of_way import (
    DIRECTIONS,
    NONE_UNSEEN,
    OPPOSITE,
    LocalView,
    closed_directions,
    has,
    looks_open,
    planes_as_view,
)
from planners.local import egocentric as generalist
from planners.local.careful import local_paths as paths
from planners.local.careful.deadlock_mask import deadlock_directions
from planners.local.careful.known_map import KnownMap, MapTables
from planners.local.careful.local_paths import STEP_BACK, LocalPaths
from planners.local.egocentric import (
    CELLS,
    CENTRE,
    NEIGHBOURS,
    SIDE,
    STRONG,
    EgocentricFeatures,
    has_active_neighbour,
)

_MOVE = np.dtype(
    [
        (name, np.float32)
        for name in (
            "is_taken",
            "is_outranked",
            "is_allowed",
            "is_deadlocked",
            "may_be_deadlocked",
            "may_turn_wrong",
            "plain_regret",
            "highway_regret",
            "against_the_highway",
            "detour",
            "is_best_detour",
            "corridor_length",
            "is_a_corridor",
            "is_a_dead_end",
            "holds_the_goal",
            "corridor_past_the_goal",
            "has_a_rival",
            "delay",
            "meets_one_who_is_stuck",
        )
    ]
)
_OWN = np.dtype(
    [
        (name, np.float32)
        for name in (
            "follows_highways",
            "away_nearby",
            "at_goal_nearby",
            "detour",
            "is_deadlocked",
            "wrong_turns",
        )
    ]
)
_MOVE_SIZE = _MOVE.itemsize // 4
_OWN_SIZE = _OWN.itemsize // 4
_EXTRA_SIZE = 4 * _MOVE_SIZE + _OWN_SIZE
SIZE = generalist.SIZE + _EXTRA_SIZE

_CROWD = 4  # agents under way in the view, itself included, from which an agent keeps to the highways
_LONGEST_CORRIDOR = 16


RULE, SHIELD, HANDSHAKE = range(3)
"""What keeps the agents from colliding."""


class LocalObservations(NamedTuple):
    """The observations of some agents. Each array has a row for each agent."""

    # (agent, channel, cell). Computing the features rewrites their costs-to-go and risky cells.
    views: FloatArray
    vertices: IntArray
    goals: IntArray
    in_transit: BoolArray
    times: IntArray
    guard: int
    highways_until: int = MAX_CYCLES  # the time


class MoveFeatures(NamedTuple):
    allowed: BoolArray  # (agent, action)
    regrets: FloatArray  # (agent, action), at most STEP_BACK
    moves: Records  # (agent, action) of _MOVE
    own: Records  # (agent,) of _OWN
    may_push: BoolArray  # (agent,): whether it may ask for a cell that is taken

    @classmethod
    def blank(cls, agents: int) -> "MoveFeatures":
        shape = agents, DIRECTIONS
        allowed = np.zeros(shape, bool)
        allowed[:, WAIT] = True
        moves, own = np.zeros(shape, _MOVE), np.zeros(agents, _OWN)
        return cls(allowed, np.zeros(shape), moves, own, np.zeros(agents, bool))

    def rows(self, chosen: slice) -> "MoveFeatures":
        return MoveFeatures(*[array[chosen] for array in self])


class _Restrictions(NamedTuple):
    """The sets of directions that are closed to an agent, by cause."""

    taken: int
    outranked: int
    deadlocked: int
    maybe_deadlocked: int


@subkernel
def _count_under_way(view: FloatArray) -> int:
    count = 0
    for cell in range(CELLS):
        count += int(view[AGENTS, cell] == 1) + int(view[TRANSIT, cell] == 1)
    return count


@subkernel
def _describe_corridor(map_tables: MapTables, vertex: int, action: int, goal: int, move: Records) -> None:
    """Follow the move on to the next junction. It may lie beyond the view."""
    length = 0
    steps_to_goal = 0
    exits = 1
    while exits == 1 and length < _LONGEST_CORRIDOR:
        vertex = map_tables.grid_tables.neighbours[vertex, action]
        back = OPPOSITE[action]
        length += 1
        if vertex == goal:
            steps_to_goal = length
        exits = 0
        for onward in range(1, DIRECTIONS):
            if onward != back and map_tables.grid_tables.neighbours[vertex, onward] >= 0:
                exits += 1
                action = onward
    move.corridor_length = (length - 1) / 6
    move.is_a_corridor = min(length - 1, 3) / 3
    move.is_a_dead_end = STRONG * (exits == 0)
    if steps_to_goal:
        move.holds_the_goal = STRONG * (length > 1)
        move.corridor_past_the_goal = (length - steps_to_goal) / 4


@subkernel
def _describe_neighbours(local_view: LocalView, aim: int, action: int, move: Records) -> None:
    cell = NEIGHBOURS[CENTRE, action]
    can_leave = False
    for onward in range(1, DIRECTIONS):
        can_leave |= looks_open(local_view, aim, cell, onward, NONE_UNSEEN)
        if onward != OPPOSITE[action] and local_view.agents[NEIGHBOURS[cell, onward]] == 1:
            move.has_a_rival = 1
    move.meets_one_who_is_stuck = STRONG * (local_view.agents[cell] > 0 and not can_leave)


@subkernel
def _describe_restrictions(landings: int, restrictions: _Restrictions, move: Records) -> None:
    is_taken = landings & restrictions.taken != 0
    move.is_taken = STRONG * is_taken
    move.is_outranked = STRONG * (not is_taken and landings & restrictions.outranked != 0)
    move.is_deadlocked = STRONG * (landings & restrictions.deadlocked != 0)
    move.may_be_deadlocked = STRONG * (landings & restrictions.maybe_deadlocked != 0)


@subkernel
def _describe_costs(
    map_tables: MapTables,
    view: FloatArray,
    highway_cost_to_go: FloatArray,
    vertex: int,
    action: int,
    move: Records,
) -> None:
    aim = map_tables.grid_tables.neighbours[vertex, action]
    back = OPPOSITE[action]
    edge_cost, duration = map_tables.edge_costs[vertex, action], map_tables.durations[vertex, action]
    plain = paths.regret_of(duration, duration, 0.0, paths.plain_cost(view, NEIGHBOURS[CENTRE, action]))
    by_highways = (
        paths.regret_of(edge_cost, duration, highway_cost_to_go[vertex], highway_cost_to_go[aim])
        if map_tables.has_highways
        else plain
    )
    move.plain_regret = min(plain, STEP_BACK) - 1
    move.highway_regret = min(by_highways, 2 * STEP_BACK) / 2 - 1
    cost_difference = (
        edge_cost / duration - map_tables.edge_costs[aim, back] / map_tables.durations[aim, back]
    )
    move.against_the_highway = min(max(cost_difference, -1.5), 1.5)
    move.delay = 3 * min(duration - 1, 2)


@subkernel
def _describe_detours(local_paths: LocalPaths, moves: Records, own: Records) -> None:
    least = np.inf
    for action in range(1, DIRECTIONS):
        least = min(least, paths.detour_by(local_paths, CENTRE, action))
    own.detour = min(least, 12) / 4
    for action in range(1, DIRECTIONS):
        if local_paths.steps[NEIGHBOURS[CENTRE, action]] != paths.UNREACHED:
            excess = paths.detour_by(local_paths, CENTRE, action) - least
            moves[action].detour = min(excess, 8) / 4
            moves[action].is_best_detour = excess < 0.01


@subkernel
def _describe_crowd(view: FloatArray, local_paths: LocalPaths, reached: int, own: Records) -> None:
    away, at_goal = 0, 0
    for cell in local_paths.reached[1:reached]:
        away += int(view[AGENTS, cell] == 1 or view[TRANSIT, cell] == 1)
        at_goal += int(view[AGENTS, cell] == 0.5)
    own.away_nearby = min(5 * away / max(reached, 8), 2)
    own.at_goal_nearby = min(5 * at_goal / max(reached, 8), 2)


@subkernel
def _may_turn_wrong(map_tables: MapTables, vertex: int, action: int) -> bool:
    found = False
    for direction in range(DIRECTIONS):
        found |= direction != action and has(map_tables.grid_tables.landings[vertex, action], direction)
    return found and map_tables.has_wrong_turns


@subkernel
def _show_wrong_turns(map_tables: MapTables, local_paths: LocalPaths, reached: int, view: FloatArray) -> None:
    """Keep only those risky cells from which a move can stray. Under the rule, delays matter little."""
    for cell in local_paths.reached[:reached]:
        view[RISKY, cell] = 0
        if map_tables.has_wrong_turns:
            for action in range(1, DIRECTIONS):
                if _may_turn_wrong(map_tables, local_paths.vertex[cell], action):
                    view[RISKY, cell] = 1


@subkernel
def _restrictions(
    map_tables: MapTables,
    local_view: LocalView,
    local_paths: LocalPaths,
    reached: int,
    goal: int,
    guard: int,
) -> _Restrictions:
    taken, outranked = closed_directions(local_view, local_paths.vertex[CENTRE])
    deadlocked, maybe_deadlocked = 0, 0
    if map_tables.has_wrong_turns:
        deadlocked, maybe_deadlocked = deadlock_directions(map_tables, local_view, local_paths, reached, goal)
    if guard == SHIELD:
        return _Restrictions(taken, 0, deadlocked, deadlocked)
    return _Restrictions(taken, outranked if guard == RULE else 0, deadlocked, maybe_deadlocked)


@subkernel
def _describe_one(
    map_tables: MapTables,
    observed: LocalObservations,
    agent: int,
    highway_cost_to_go: FloatArray,
    local_paths: LocalPaths,
    out: MoveFeatures,
) -> None:
    view = observed.views[agent]
    vertex = observed.vertices[agent]
    goal = observed.goals[agent]
    local_view = planes_as_view(map_tables.grid_tables, view, SIDE, observed.times[agent])
    moves, own = out.moves[agent], out.own[agent]
    reached = paths.explore(map_tables, vertex, local_paths)
    has_highways = map_tables.has_highways and local_view.time < observed.highways_until
    follows_highways = has_highways and _count_under_way(view) >= _CROWD
    for cell in local_paths.reached[:reached]:
        local_paths.cost[cell] = (
            highway_cost_to_go[local_paths.vertex[cell]] if follows_highways else paths.plain_cost(view, cell)
        )
    paths.find_regrets(
        map_tables, map_tables.edge_costs if follows_highways else map_tables.durations, local_paths, reached
    )
    paths.find_detours(map_tables, view, goal, local_paths, reached)
    restrictions = _restrictions(map_tables, local_view, local_paths, reached, goal, observed.guard)
    own.follows_highways = follows_highways
    own.wrong_turns = map_tables.has_wrong_turns
    own.is_deadlocked = STRONG * has(restrictions.deadlocked, WAIT)
    _describe_crowd(view, local_paths, reached, own)
    _describe_detours(local_paths, moves, own)
    # A shield can push others aside. With wrong turns that fails more often than it helps.
    out.may_push[agent] = observed.guard == SHIELD and not map_tables.has_wrong_turns
    closed = (restrictions.taken | restrictions.outranked | restrictions.maybe_deadlocked) & ~(1 << WAIT)
    for direction in range(1, DIRECTIONS):  # The handshake may let it follow an agent that is under way.
        if observed.guard == HANDSHAKE and view[AGENTS, NEIGHBOURS[CENTRE, direction]] == 1:
            closed &= ~(1 << direction)
    for action in range(1, DIRECTIONS):
        aim, landings = (
            map_tables.grid_tables.neighbours[vertex, action],
            map_tables.grid_tables.landings[vertex, action],
        )
        if aim < 0:
            continue
        is_open = out.may_push[agent] or landings & closed == 0
        out.allowed[agent, action] = is_open and not observed.in_transit[agent]
        out.regrets[agent, action] = min(local_paths.regret[CENTRE, action], STEP_BACK)
        move = moves[action]
        move.is_allowed = out.allowed[agent, action]
        move.may_turn_wrong = _may_turn_wrong(map_tables, vertex, action)
        _describe_restrictions(landings, restrictions, move)
        _describe_costs(map_tables, view, highway_cost_to_go, vertex, action, move)
        _describe_corridor(map_tables, vertex, action, goal, move)
        _describe_neighbours(local_view, aim, action, move)
    paths.show_regrets(local_paths, reached, view)
    _show_wrong_turns(map_tables, local_paths, reached, view)


@kernel
def _describe(
    map_tables: MapTables,
    observed: LocalObservations,
    highway_cost_to_go: FloatArray,
    rows: IntArray,
    local_paths: LocalPaths,
    out: MoveFeatures,
) -> None:
    for agent in range(len(observed.views)):
        is_at_goal = observed.vertices[agent] == observed.goals[agent] and not observed.in_transit[agent]
        if not is_at_goal or has_active_neighbour(observed.views[agent]):
            _describe_one(map_tables, observed, agent, highway_cost_to_go[rows[agent]], local_paths, out)


_pinned_describe = Pinned(_describe)


def describe(
    known: KnownMap, observed: LocalObservations, local_paths: LocalPaths, out: MoveFeatures
) -> None:
    """Write the features of each move.

    The arrays must be contiguous, and the vertices, goals and times int32.
    """
    highway_cost_to_go, rows = known.highway_cost_to_go(observed.goals)
    _pinned_describe(known.map_tables, observed, highway_cost_to_go, rows, local_paths, out)


def careful_features(obs: Mapping[str, Array], move_features: MoveFeatures) -> EgocentricFeatures:
    """Return the network's input.

    `obs` has the views as `describe` left them, and masks that know walls and transit alone.
    """
    seen = generalist.egocentric_features(obs, spare_features=_EXTRA_SIZE)
    seen.set_shield_flags(move_features.may_push)
    active = seen.active[:, None]
    moves = move_features.moves.view(np.float32).reshape(-1, DIRECTIONS, _MOVE_SIZE)
    in_its_frame = moves[active, seen.actions[:, 1:]].reshape(len(active), 4 * _MOVE_SIZE)
    seen.features[:, generalist.SIZE : -_OWN_SIZE] = in_its_frame
    seen.features[:, -_OWN_SIZE:] = move_features.own.view(np.float32).reshape(-1, _OWN_SIZE)[seen.active]
    allowed = seen.allowed & move_features.allowed[active, seen.actions]
    allowed[:, WAIT] |= ~allowed.any(axis=1)
    return seen._replace(allowed=allowed)
