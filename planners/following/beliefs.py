"""Each agent's belief about how far the others have got along their paths.

For each other agent it is a distribution over its stops, and over whether it stands there or is held up in
transit from there. The rest of the mass says that it has left the plan. This is a Bayes filter that treats
the agents as independent. A view shows no names, so a sighting counts less if another agent explains it too.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, Records
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.sim.right_of_way import LocalView, eighths_at, heading_at
from planners.following.routes import Routes
from planners.local.egocentric import CELLS, CENTRE, SIDE

_WINDOW = 32  # stops, over which one belief is spread at most
_KEENNESS = 0.95  # the probability that an agent moves if it need not wait
_LEAVES_THE_PLAN = 0.001  # the probability in each step
_CLUTTER = 0.08  # the odds that a sighting is an agent which no belief explains
_NEGLIGIBLE = 1e-4
_UNSEEN = -1

_MASS = np.dtype([("standing", "f4"), ("held", "f4"), ("has_left", "f4")])
_SPAN = np.dtype([("low", "i4"), ("high", "i4"), ("off_plan", "f4"), ("unseen", "f4")])


class Beliefs(NamedTuple):
    """The beliefs of a team, or with one axis less those of one agent."""

    spans: Records  # (observer, agent) of _SPAN: the first and the last stop with any mass
    masses: Records  # (observer, agent, stop modulo _WINDOW) of _MASS
    odds: FloatArray  # (cell,): scratch, for the agents that would explain a sighting there

    @classmethod
    def at_the_starts(cls, routes: Routes) -> "Beliefs":
        agents = len(routes.first) - 1
        spans: Records = np.zeros((agents, agents), _SPAN)
        spans["low"] = spans["high"] = routes.first[:-1]
        masses: Records = np.zeros((agents, agents, _WINDOW), _MASS)
        masses["standing"][:, np.arange(agents), routes.first[:-1] % _WINDOW] = 1
        return cls(spans, masses, np.zeros(CELLS))


@subkernel
def mass_at(beliefs: Beliefs, agent: int, stop: int) -> Records:
    return beliefs.masses[agent, stop & (_WINDOW - 1)]


@subkernel
def has_left(routes: Routes, beliefs: Beliefs, stop: int) -> float:
    """Return the probability that a stop's agent is past it, or is off the plan."""
    agent = routes.stops[stop].agent
    span = beliefs.spans[agent]
    return (
        1.0
        if stop < span.low
        else span.off_plan
        if stop > span.high
        else mass_at(beliefs, agent, stop).has_left
    )


@subkernel
def _clear(mass: Records) -> None:
    mass.standing = mass.held = 0.0


@subkernel
def restrict_to(beliefs: Beliefs, agent: int, low: int, high: int) -> None:
    """Take in that an agent follows the plan, and is between these stops. Two equal ones say it all."""
    span = beliefs.spans[agent]
    for stop in range(span.low, span.high + 1):
        if not low <= stop <= high:
            _clear(mass_at(beliefs, agent, stop))
    nearest = min(max(span.low, low), high)
    span.low, span.high, span.off_plan = nearest, max(min(span.high, high), nearest), 0.0
    mass_at(beliefs, agent, nearest).standing += _NEGLIGIBLE
    mass_at(beliefs, agent, nearest).held += _NEGLIGIBLE


@subkernel
def predict(routes: Routes, beliefs: Beliefs) -> None:
    """Let a step pass, in which each agent moves on if those that it awaits have left."""
    for agent, span in enumerate(beliefs.spans):
        last = routes.first[agent + 1] - 1
        if span.low == last:
            continue
        if span.high - span.low == _WINDOW - 1:
            oldest = mass_at(beliefs, agent, span.low)
            span.low += 1
            mass_at(beliefs, agent, span.low).held += oldest.standing + oldest.held
            _clear(oldest)
        for stop in range(min(span.high, last - 1), span.low - 1, -1):
            own, mass = routes.stops[stop], mass_at(beliefs, agent, stop)
            leaving = _KEENNESS * mass.standing
            for at in range(routes.first_awaited[stop], routes.first_awaited[stop + 1]):
                leaving *= has_left(routes, beliefs, routes.awaited[at])
            ending = mass.held * own.ends
            arriving = leaving * own.arrives + ending * own.gets_through
            mass_at(beliefs, agent, stop + 1).standing += arriving
            mass.standing += ending - arriving - leaving * own.is_held
            mass.held += leaving * own.is_held - ending
        span.off_plan += _LEAVES_THE_PLAN * (1 - span.off_plan)
    for agent, span in enumerate(beliefs.spans):
        span.high = min(span.high + 1, routes.first[agent + 1] - 1)


@subkernel
def _cell_of(own: Records, centre: tuple[int, int, int]) -> int:
    """Return a stop's cell in a view, which is given by its row, its column and its radius."""
    down, right = own.row - centre[0], own.column - centre[1]
    return _UNSEEN if max(abs(down), abs(right)) > centre[2] else CENTRE + down * SIDE + right


@subkernel
def _matches(view: LocalView, cell: int, own: Records) -> tuple[bool, bool]:
    """Return whether the view shows an agent like this stop's that stands there, and one that is held up."""
    stands, is_held = view.agents[cell] > 0, view.transit[cell] > 0
    if not (stands or is_held):
        return False, False
    eighths = eighths_at(view, cell)
    fits = eighths == own.eighths or (stands and is_held and eighths > own.eighths)  # The higher hides one.
    is_alike = heading_at(view, cell) == own.heading
    return fits and stands and is_alike, fits and is_held and (is_alike or stands)


@subkernel
def _add_odds(
    routes: Routes, beliefs: Beliefs, agent: int, view: LocalView, centre: tuple[int, int, int]
) -> None:
    """Add the odds that each sighting is this agent, against its not being seen."""
    span = beliefs.spans[agent]
    own = routes.stops[span.low]
    if max(abs(own.row - centre[0]), abs(own.column - centre[1])) > centre[2] + span.high - span.low:
        span.unseen = _UNSEEN
        return
    span.unseen = span.off_plan + _NEGLIGIBLE
    for stop in range(span.low, span.high + 1):
        if _cell_of(routes.stops[stop], centre) == _UNSEEN:
            span.unseen += mass_at(beliefs, agent, stop).standing + mass_at(beliefs, agent, stop).held
    for stop in range(span.low, span.high + 1):
        cell, mass = _cell_of(routes.stops[stop], centre), mass_at(beliefs, agent, stop)
        if cell != _UNSEEN:
            stands, is_held = _matches(view, cell, routes.stops[stop])
            beliefs.odds[cell] += (np.float64(stands * mass.standing) + is_held * mass.held) / span.unseen


@subkernel
def _weigh(
    routes: Routes, beliefs: Beliefs, agent: int, view: LocalView, centre: tuple[int, int, int]
) -> None:
    span = beliefs.spans[agent]
    for stop in range(span.low, span.high + 1):
        cell, mass = _cell_of(routes.stops[stop], centre), mass_at(beliefs, agent, stop)
        if cell != _UNSEEN:
            stands, is_held = _matches(view, cell, routes.stops[stop])
            own = (np.float64(stands * mass.standing) + is_held * mass.held) / span.unseen
            weight = 1 / (_CLUTTER + max(beliefs.odds[cell] - own, 0))
            mass.standing *= max(stands * weight, _NEGLIGIBLE)
            mass.held *= max(is_held * weight, _NEGLIGIBLE)


@subkernel
def normalise(routes: Routes, beliefs: Beliefs, agent: int) -> None:
    """Scale a belief to 1, drop its negligible ends, and sum up how likely each stop is to have been left."""
    span = beliefs.spans[agent]
    on_plan = 1e-30
    for stop in range(span.low, span.high + 1):
        on_plan += mass_at(beliefs, agent, stop).standing + mass_at(beliefs, agent, stop).held
    span.off_plan = min(span.off_plan / (span.off_plan + on_plan), 1 - _NEGLIGIBLE)
    scale = (1 - span.off_plan) / on_plan
    beyond, least = span.off_plan, _NEGLIGIBLE * (1 - span.off_plan)
    low = span.low
    for stop in range(span.high, span.low - 1, -1):
        mass = mass_at(beliefs, agent, stop)
        mass.standing *= scale
        mass.held *= scale
        mass.has_left = beyond if routes.stops[stop].may_stay else beyond + mass.held
        beyond += mass.standing + mass.held
        if mass.standing + mass.held > least:
            low = stop
        elif stop == span.high > span.low:
            _clear(mass)
            span.high -= 1
    for stop in range(span.low, low):
        _clear(mass_at(beliefs, agent, stop))
    span.low = low


@subkernel
def update(routes: Routes, beliefs: Beliefs, view: LocalView, centre: tuple[int, int, int]) -> None:
    """Take in a view, which is given by its row, its column and its radius."""
    for cell in range(CELLS):
        beliefs.odds[cell] = 0.0
    for agent in range(len(beliefs.spans)):
        _add_odds(routes, beliefs, agent, view, centre)
    for agent, span in enumerate(beliefs.spans):
        if span.unseen != _UNSEEN:
            _weigh(routes, beliefs, agent, view, centre)
        normalise(routes, beliefs, agent)
