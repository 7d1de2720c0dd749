"""A careful agent's input: the generalist's surroundings, and what the rule and the map say of each move.

It also narrows the choice. A move is allowed if it has the right of way and cannot end in a clump.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray, Records
from ndmapf_env.checks import MAX_CYCLES
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.sim.observation import AGENTS, BEARING, RISKY, TRANSIT
from ndmapf_env.sim.right_of_way import (
    DIRECTIONS,
    NONE_UNSEEN,
    OPPOSITE,
    Scene,
    closed_directions,
    has,
    looks_open,
)
from planners.local import surroundings as generalist
from planners.local.careful import ways as paths
from planners.local.careful.dooms import doomed_directions
from planners.local.careful.known_map import Chart, KnownMap
from planners.local.careful.ways import STEP_BACK, Ways
from planners.local.surroundings import CELLS, CENTRE, NEIGHBOURS, SIDE, STRONG, Surroundings, has_company

_MOVE = np.dtype(
    [
        (name, np.float32)
        for name in (
            "is_taken",
            "is_outranked",
            "is_allowed",
            "is_doomed",
            "may_be_doomed",
            "may_stray",
            "plain_regret",
            "lane_regret",
            "against_the_lane",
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
        for name in ("keeps_to_lanes", "away_nearby", "home_nearby", "detour", "is_doomed", "wrong_turns")
    ]
)
_MOVE_SIZE = _MOVE.itemsize // 4
_OWN_SIZE = _OWN.itemsize // 4
_EXTRA_SIZE = 4 * _MOVE_SIZE + _OWN_SIZE
SIZE = generalist.SIZE + _EXTRA_SIZE

_CROWD = 4  # agents under way in the view, itself included, from which an agent keeps to the lanes
_LONGEST_CORRIDOR = 16


class Sight(NamedTuple):
    """What some agents know. Each array has a row for each of them."""

    views: FloatArray  # (agent, channel, cell). Describing rewrites their costs-to-go and their risky cells.
    vertices: IntArray
    goals: IntArray
    in_transit: BoolArray
    times: IntArray
    is_shielded: bool
    lanes_until: int = MAX_CYCLES  # the time


class Description(NamedTuple):
    allowed: BoolArray  # (agent, action)
    regrets: FloatArray  # (agent, action), at most STEP_BACK
    moves: Records  # (agent, action) of _MOVE
    own: Records  # (agent,) of _OWN
    may_push: BoolArray  # (agent,): whether it may ask for a cell that is taken

    @classmethod
    def blank(cls, agents: int) -> "Description":
        shape = agents, DIRECTIONS
        allowed = np.zeros(shape, bool)
        allowed[:, WAIT] = True
        moves, own = np.zeros(shape, _MOVE), np.zeros(agents, _OWN)
        return cls(allowed, np.zeros(shape), moves, own, np.zeros(agents, bool))

    def rows(self, chosen: slice) -> "Description":
        return Description(*[array[chosen] for array in self])


class _Verdicts(NamedTuple):
    """Sets of directions."""

    taken: int
    outranked: int
    doomed: int
    maybe_doomed: int


@subkernel
def _count_under_way(view: FloatArray) -> int:
    count = 0
    for cell in range(CELLS):
        count += int(view[AGENTS, cell] == 1) + int(view[TRANSIT, cell] == 1)
    return count


@subkernel
def _describe_corridor(chart: Chart, vertex: int, action: int, goal: int, move: Records) -> None:
    """Follow the move on to the next junction. It may lie beyond the view."""
    length = 0
    steps_to_goal = 0
    ways_on = 1
    while ways_on == 1 and length < _LONGEST_CORRIDOR:
        vertex = chart.roads.neighbours[vertex, action]
        back = OPPOSITE[action]
        length += 1
        if vertex == goal:
            steps_to_goal = length
        ways_on = 0
        for onward in range(1, DIRECTIONS):
            if onward != back and chart.roads.neighbours[vertex, onward] >= 0:
                ways_on += 1
                action = onward
    move.corridor_length = (length - 1) / 6
    move.is_a_corridor = min(length - 1, 3) / 3
    move.is_a_dead_end = STRONG * (ways_on == 0)
    if steps_to_goal:
        move.holds_the_goal = STRONG * (length > 1)
        move.corridor_past_the_goal = (length - steps_to_goal) / 4


@subkernel
def _describe_company(scene: Scene, aim: int, action: int, move: Records) -> None:
    cell = NEIGHBOURS[CENTRE, action]
    can_leave = False
    for onward in range(1, DIRECTIONS):
        can_leave |= looks_open(scene, aim, cell, onward, NONE_UNSEEN)
        if onward != OPPOSITE[action] and scene.agents[NEIGHBOURS[cell, onward]] == 1:
            move.has_a_rival = 1
    move.meets_one_who_is_stuck = STRONG * (scene.agents[cell] > 0 and not can_leave)


@subkernel
def _describe_verdicts(landings: int, verdicts: _Verdicts, move: Records) -> None:
    is_taken = landings & verdicts.taken != 0
    move.is_taken = STRONG * is_taken
    move.is_outranked = STRONG * (not is_taken and landings & verdicts.outranked != 0)
    move.is_doomed = STRONG * (landings & verdicts.doomed != 0)
    move.may_be_doomed = STRONG * (landings & verdicts.maybe_doomed != 0)


@subkernel
def _describe_prices(
    chart: Chart, view: FloatArray, lane_costs: FloatArray, vertex: int, action: int, move: Records
) -> None:
    aim = chart.roads.neighbours[vertex, action]
    back = OPPOSITE[action]
    price, duration = chart.prices[vertex, action], chart.durations[vertex, action]
    plain = paths.regret_of(duration, duration, 0.0, paths.plain_cost(view, NEIGHBOURS[CENTRE, action]))
    by_lanes = (
        paths.regret_of(price, duration, lane_costs[vertex], lane_costs[aim]) if chart.has_lanes else plain
    )
    move.plain_regret = min(plain, STEP_BACK) - 1
    move.lane_regret = min(by_lanes, 2 * STEP_BACK) / 2 - 1
    toll_difference = price / duration - chart.prices[aim, back] / chart.durations[aim, back]
    move.against_the_lane = min(max(toll_difference, -1.5), 1.5)
    move.delay = 3 * min(duration - 1, 2)


@subkernel
def _describe_detours(ways: Ways, moves: Records, own: Records) -> None:
    least = np.inf
    for action in range(1, DIRECTIONS):
        least = min(least, paths.detour_by(ways, CENTRE, action))
    own.detour = min(least, 12) / 4
    for action in range(1, DIRECTIONS):
        if ways.steps[NEIGHBOURS[CENTRE, action]] != paths.UNREACHED:
            excess = paths.detour_by(ways, CENTRE, action) - least
            moves[action].detour = min(excess, 8) / 4
            moves[action].is_best_detour = excess < 0.01


@subkernel
def _describe_crowd(view: FloatArray, ways: Ways, reached: int, own: Records) -> None:
    away, home = 0, 0
    for cell in ways.reached[1:reached]:
        away += int(view[AGENTS, cell] == 1 or view[TRANSIT, cell] == 1)
        home += int(view[AGENTS, cell] == 0.5)
    own.away_nearby = min(5 * away / max(reached, 8), 2)
    own.home_nearby = min(5 * home / max(reached, 8), 2)


@subkernel
def _may_stray(chart: Chart, vertex: int, action: int) -> bool:
    found = False
    for direction in range(DIRECTIONS):
        found |= direction != action and has(chart.roads.landings[vertex, action], direction)
    return found


@subkernel
def _show_wrong_turns(chart: Chart, ways: Ways, reached: int, view: FloatArray) -> None:
    """Keep only those risky cells from which a move can stray. Under the rule, delays matter little."""
    for cell in ways.reached[:reached]:
        view[RISKY, cell] = 0
        if chart.has_wrong_turns:
            for action in range(1, DIRECTIONS):
                if _may_stray(chart, ways.vertex[cell], action):
                    view[RISKY, cell] = 1


@subkernel
def _verdicts(
    chart: Chart, scene: Scene, ways: Ways, reached: int, goal: int, is_shielded: bool
) -> _Verdicts:
    taken, outranked = closed_directions(scene, ways.vertex[CENTRE])
    doomed, maybe_doomed = 0, 0
    if chart.has_wrong_turns:
        doomed, maybe_doomed = doomed_directions(chart, scene, ways, reached, goal)
    if is_shielded:
        return _Verdicts(taken, 0, doomed, doomed)
    return _Verdicts(taken, outranked, doomed, maybe_doomed)


@subkernel
def _describe_one(
    chart: Chart, sight: Sight, agent: int, lane_costs: FloatArray, ways: Ways, out: Description
) -> None:
    view = sight.views[agent]
    vertex = sight.vertices[agent]
    goal = sight.goals[agent]
    scene = Scene(chart.roads, view[AGENTS], view[TRANSIT], view[BEARING], SIDE, CENTRE, sight.times[agent])
    moves, own = out.moves[agent], out.own[agent]
    reached = paths.explore(chart, vertex, ways)
    has_lanes = chart.has_lanes and scene.time < sight.lanes_until
    keeps_to_lanes = has_lanes and _count_under_way(view) >= _CROWD
    for cell in ways.reached[:reached]:
        ways.cost[cell] = lane_costs[ways.vertex[cell]] if keeps_to_lanes else paths.plain_cost(view, cell)
    paths.find_regrets(chart, chart.prices if keeps_to_lanes else chart.durations, ways, reached)
    paths.find_detours(chart, view, goal, ways, reached)
    verdicts = _verdicts(chart, scene, ways, reached, goal, sight.is_shielded)
    own.keeps_to_lanes = keeps_to_lanes
    own.wrong_turns = chart.has_wrong_turns
    own.is_doomed = STRONG * has(verdicts.doomed, WAIT)
    _describe_crowd(view, ways, reached, own)
    _describe_detours(ways, moves, own)
    # A shield can push others aside. With wrong turns that fails more often than it helps.
    out.may_push[agent] = sight.is_shielded and not chart.has_wrong_turns
    closed = (verdicts.taken | verdicts.outranked | verdicts.maybe_doomed) & ~(1 << WAIT)
    for action in range(1, DIRECTIONS):
        aim, landings = chart.roads.neighbours[vertex, action], chart.roads.landings[vertex, action]
        if aim < 0:
            continue
        is_open = out.may_push[agent] or landings & closed == 0
        out.allowed[agent, action] = is_open and not sight.in_transit[agent]
        out.regrets[agent, action] = min(ways.regret[CENTRE, action], STEP_BACK)
        move = moves[action]
        move.is_allowed = out.allowed[agent, action]
        move.may_stray = _may_stray(chart, vertex, action)
        _describe_verdicts(landings, verdicts, move)
        _describe_prices(chart, view, lane_costs, vertex, action, move)
        _describe_corridor(chart, vertex, action, goal, move)
        _describe_company(scene, aim, action, move)
    paths.show_regrets(ways, reached, view)
    _show_wrong_turns(chart, ways, reached, view)


@kernel
def _describe(
    chart: Chart, sight: Sight, lane_costs: FloatArray, rows: IntArray, ways: Ways, out: Description
) -> None:
    for agent in range(len(sight.views)):
        is_home = sight.vertices[agent] == sight.goals[agent] and not sight.in_transit[agent]
        if not is_home or has_company(sight.views[agent]):
            _describe_one(chart, sight, agent, lane_costs[rows[agent]], ways, out)


_pinned_describe = Pinned(_describe)


def describe(known: KnownMap, sight: Sight, ways: Ways, out: Description) -> None:
    """The arrays are contiguous, and the vertices, the goals and the times are int32."""
    lane_costs, rows = known.lane_costs(sight.goals)
    _pinned_describe(known.chart, sight, lane_costs, rows, ways, out)


def careful_surroundings(obs: Mapping[str, Array], description: Description) -> Surroundings:
    """`obs` has the views as `describe` left them, and masks that know walls and transit alone."""
    seen = generalist.surroundings(obs, spare_features=_EXTRA_SIZE)
    seen.tell_of_shields(description.may_push)
    awake = seen.awake[:, None]
    moves = description.moves.view(np.float32).reshape(-1, DIRECTIONS, _MOVE_SIZE)
    in_its_frame = moves[awake, seen.actions[:, 1:]].reshape(len(awake), 4 * _MOVE_SIZE)
    seen.features[:, generalist.SIZE : -_OWN_SIZE] = in_its_frame
    seen.features[:, -_OWN_SIZE:] = description.own.view(np.float32).reshape(-1, _OWN_SIZE)[seen.awake]
    allowed = seen.allowed & description.allowed[awake, seen.actions]
    allowed[:, WAIT] |= ~allowed.any(axis=1)
    return seen._replace(allowed=allowed)
