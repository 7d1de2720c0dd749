"""Executing a temporal plan graph without a central controller.

An agent makes its next move once it believes that all whom it awaits have left. It falls back on `Reactive`
if it is off its path or has been blocked for long, and rejoins the plan further on. No belief bears on
safety, which comes from right of way or from the handshake.

On the messages track, agents also pass on the latest that they have heard of everyone's progress.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ndmapf_env.arrays import Array, IntArray, Records
from ndmapf_env.compiled.jit import Pinned, kernel, subkernel
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import turns
from ndmapf_env.sim.right_of_way import DIRECTIONS, OPPOSITE, LocalView, has, heading_at, is_taken
from planners.following.beliefs import Beliefs, has_left, mass_at, normalise, predict, restrict_to, update
from planners.following.priority import NO_STOP, closed_directions, likeliest_stop
from planners.following.routes import Routes
from planners.local.careful.known_map import KnownMap, MapTables
from planners.local.egocentric import CENTRE, NEIGHBOURS, SIDE
from planners.local.negotiation import Negotiation
from planners.local.planner import Sight
from planners.local.reactive import PATIENCE_AT_THE_GOAL, Costs, Reaction, react, view_of

# These were tuned on training instances. Each pair is for the local track, and for the messages track.
_CONFIDENCE = (0.72, 0.97)  # that an awaited agent has left
_LONGEST_WAIT = (40, 200)  # steps, after which it no longer waits for its turn
_LONGEST_BLOCKING = (4, 8)  # steps in which it is its turn and it cannot go, after which it leaves the plan
_PATIENCE_WITH_A_PLAN = (32.0, 200.0)  # at the goal, with a neighbour that seems to wait for another cell
_REJOINS_WITHIN = 32  # stops

_NOW, _CLOSE_BEHIND, _LATER = range(3)

_PROGRESS = np.dtype([("stop", "i4"), ("waited", "i4"), ("blocked", "i4"), ("is_off_plan", "?")], align=True)
_NEWS = np.dtype([("time", "i4"), ("stop", "i4"), ("is_held", "?"), ("is_off_plan", "?")], align=True)


class _State(NamedTuple):
    progress: Records  # (agent,) of _PROGRESS
    beliefs: Beliefs
    reaction: Reaction
    news: Records  # (2, hearer, agent) of _NEWS: before and after this step's messages; empty without those


@subkernel
def _track(routes: Routes, state: _State, sight: Sight, row: int, view: LocalView) -> None:
    """Find the agent's own place in the plan."""
    agent, vertex = sight.agents[row], sight.vertices[row]
    own, last = state.progress[agent], routes.first[agent + 1] - 1
    if not own.is_off_plan and vertex != routes.stops[own.stop].vertex:
        own.is_off_plan = own.stop == last or vertex != routes.stops[own.stop + 1].vertex
        own.stop += not own.is_off_plan
        own.waited = own.blocked = 0
    if own.is_off_plan and not state.reaction.memory[agent].yielding:
        for stop in range(min(own.stop + 1, last), min(own.stop + _REJOINS_WITHIN, last) + 1):
            is_open = stop == last or view.agents[NEIGHBOURS[CENTRE, routes.stops[stop].action]] == 0
            if own.is_off_plan and routes.stops[stop].vertex == vertex and is_open:
                own.stop, own.is_off_plan = stop, False
                own.waited = own.blocked = 0
    while not own.is_off_plan and own.stop < last and routes.stops[own.stop + 1].vertex == vertex:
        if heading_at(view, CENTRE) not in (
            routes.stops[own.stop + 1].heading,
            routes.stops[own.stop].action,
        ):
            break
        own.stop += 1  # It has made this turn.


@subkernel
def _believe(
    routes: Routes, beliefs: Beliefs, agent: int, stop: int, age: int, is_held: bool, is_off_plan: bool
) -> None:
    """Take in where an agent was `age` steps ago."""
    restrict_to(beliefs, agent, stop, min(stop + age, routes.first[agent + 1] - 1))
    if age == 0:
        mass_at(beliefs, agent, stop).standing, mass_at(beliefs, agent, stop).held = not is_held, is_held
    beliefs.spans[agent].off_plan = 1e4 * is_off_plan
    normalise(routes, beliefs, agent)


@subkernel
def _listen(routes: Routes, state: _State, sight: Sight, row: int, beliefs: Beliefs) -> None:
    """Keep the latest of all that the agents in view know."""
    cells, before, after = state.reaction.cells, state.news[0], state.news[1, sight.agents[row]]
    here = sight.vertices[row]
    for other, there in enumerate(sight.vertices):
        if max(abs(cells[there, 0] - cells[here, 0]), abs(cells[there, 1] - cells[here, 1])) <= sight.radius:
            for agent, news in enumerate(before[sight.agents[other]]):
                if news.time > after[agent].time:
                    after[agent] = news
    for agent, news in enumerate(after):
        if news.time > before[sight.agents[row], agent].time:
            _believe(
                routes, beliefs, agent, news.stop, sight.time - news.time, news.is_held, news.is_off_plan
            )


@subkernel
def _has_messages(state: _State) -> int:
    return int(state.news.size > 0)


@subkernel
def _turn(routes: Routes, state: _State, sight: Sight, agent: int, beliefs: Beliefs) -> int:
    """Return whether it is the agent's turn. With messages, it may ask to follow one that is just ahead."""
    stop, turn = state.progress[agent].stop, _NOW
    for awaited in routes.awaited[routes.first_awaited[stop] : routes.first_awaited[stop + 1]]:
        if has_left(routes, beliefs, awaited) < _CONFIDENCE[_has_messages(state)]:
            if not _has_messages(state) or routes.stops[awaited].vertex != routes.stops[stop + 1].vertex:
                return _LATER
            news = state.news[1, agent, routes.stops[awaited].agent]
            if news.time != sight.time or news.stop != awaited:
                return _LATER
            turn = _CLOSE_BEHIND
    return turn


@subkernel
def _seems_in_the_way(routes: Routes, state: _State, sight: Sight, row: int, view: LocalView) -> bool:
    """Return whether a neighbour may need this agent's cell, and does not just wait for another."""
    found = False
    for direction in range(1, DIRECTIONS):
        neighbour, cell = (
            view.grid_tables.neighbours[sight.vertices[row], direction],
            NEIGHBOURS[CENTRE, direction],
        )
        if neighbour < 0 or view.agents[cell] != 1:
            continue
        stop = NO_STOP if _has_messages(state) else likeliest_stop(routes, view, neighbour, cell)
        for news in state.news[1, sight.agents[row]]:
            if (
                news.time == sight.time
                and not news.is_off_plan
                and routes.stops[news.stop].vertex == neighbour
            ):
                stop = news.stop
        landings = view.grid_tables.landings[neighbour, routes.stops[stop].action]
        found |= stop == NO_STOP or has(landings, OPPOSITE[direction])
    return found


@subkernel
def _taken_directions(view: LocalView, vertex: int) -> int:
    taken = 0
    for direction in range(1, DIRECTIONS):
        neighbour = view.grid_tables.neighbours[vertex, direction]
        taken |= (neighbour < 0 or is_taken(view, neighbour, NEIGHBOURS[CENTRE, direction])) << direction
    return taken


@subkernel
def _choose(
    map_tables: MapTables,
    routes: Routes,
    state: _State,
    sight: Sight,
    row: int,
    beliefs: Beliefs,
    costs: Costs,
) -> int:
    agent, vertex, view = sight.agents[row], sight.vertices[row], view_of(map_tables, sight, row)
    own, talks = state.progress[agent], _has_messages(state)
    action = routes.stops[own.stop].action
    closed = _taken_directions(view, vertex) if talks else closed_directions(routes, view, vertex)
    if not own.is_off_plan and action != WAIT:
        if turns(heading_at(view, CENTRE), action):
            return action
        own.waited += 1
        turn = _turn(routes, state, sight, agent, beliefs) if own.waited < _LONGEST_WAIT[talks] else _NOW
        if turn == _LATER:
            return WAIT
        is_closed = map_tables.grid_tables.landings[vertex, action] & closed != 0
        own.blocked += is_closed and turn == _NOW
        if own.blocked <= _LONGEST_BLOCKING[talks]:
            return WAIT if is_closed and not talks else action
        own.is_off_plan = True
    is_in_the_way = _seems_in_the_way(routes, state, sight, row, view)
    patience = PATIENCE_AT_THE_GOAL if is_in_the_way else _PATIENCE_WITH_A_PLAN[talks]
    return react(map_tables, state.reaction, sight, row, costs, closed, patience)


@kernel
def _step(
    map_tables: MapTables, routes: Routes, state: _State, sight: Sight, costs: Costs, actions: IntArray
) -> None:
    for row, agent in enumerate(sight.agents):
        _track(routes, state, sight, row, view_of(map_tables, sight, row))
        if _has_messages(state):
            for other in range(len(state.progress)):
                state.news[0, agent, other] = state.news[1, agent, other]
            news = state.news[0, agent, agent]
            news.time, news.stop = sight.time, state.progress[agent].stop
            news.is_held, news.is_off_plan = sight.in_transit[row], state.progress[agent].is_off_plan
    for row, agent in enumerate(sight.agents):
        own, cell = state.progress[agent], state.reaction.cells[sight.vertices[row]]
        beliefs = Beliefs(state.beliefs.spans[agent], state.beliefs.masses[agent], state.beliefs.odds)
        if _has_messages(state) or own.stop < routes.first[agent + 1] - 1:  # Otherwise it awaits nobody.
            if sight.time > 0:
                predict(routes, beliefs)
            if _has_messages(state):
                _listen(routes, state, sight, row, beliefs)
            _believe(routes, beliefs, agent, own.stop, 0, sight.in_transit[row], own.is_off_plan)
            centre: Any = np.int64(cell[0]), np.int64(cell[1]), min(sight.radius, SIDE // 2)
            update(routes, beliefs, view_of(map_tables, sight, row), centre)
        if not sight.in_transit[row]:
            actions[row] = _choose(map_tables, routes, state, sight, row, beliefs, costs)


_pinned_step = Pinned(_step)


class Execution:
    """Plays one episode."""

    def __init__(self, known: KnownMap, routes: Routes, seed: int, has_messages: bool) -> None:
        agents = len(routes.first) - 1
        progress = np.zeros(agents, _PROGRESS)
        progress["stop"] = routes.first[:-1]
        news = np.zeros((2, agents, agents * has_messages), _NEWS)
        news["time"] = -1
        self._known = known
        self._routes = routes
        self._negotiation = Negotiation(known) if has_messages else None
        reaction = Reaction.empty(known, agents, seed)
        self.state = _State(progress, Beliefs.at_the_starts(routes), reaction, news)

    def step(self, sight: Sight, seen: Mapping[str, Array]) -> IntArray:
        actions = np.zeros(len(sight.agents), np.int64)
        costs = Costs.of(self._known, sight.goals)
        _pinned_step(self._known.map_tables, self._routes, self.state, sight, costs, actions)
        return self._negotiation.granted(seen, actions) if self._negotiation else actions
