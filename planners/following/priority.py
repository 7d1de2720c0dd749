"""Right of way with a plan's priorities: a contested cell goes to the neighbour whose visit comes first.

Like the usual priorities, these follow from the 3×3 cells around the contested one, the time and what all
agents know beforehand. So all rivals agree on them, whatever they believe and whether or not they are on the
plan, and the proof of right of way holds.
"""

import numpy as np

from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.sim.right_of_way import (
    DIRECTIONS,
    NO_RIVAL,
    OPPOSITE,
    LocalView,
    beside,
    eighths_at,
    faces,
    has,
    heading_at,
    is_taken,
    priority_of,
    tie_breaker,
)
from planners.following.routes import Routes

NO_STOP = -1
_STEPS_TO_A_TURN = 3


@subkernel
def likeliest_stop(routes: Routes, view: LocalView, vertex: int, cell: int) -> int:
    """Return the stop on a vertex that fits the agent seen there and is nearest in time, or NO_STOP."""
    found, least = NO_STOP, np.inf
    for stop in routes.visits[routes.first_visit[vertex] : routes.first_visit[vertex + 1]]:
        own = routes.stops[stop]
        fits = own.eighths == eighths_at(view, cell) and own.heading == heading_at(view, cell)
        if fits and abs(own.begin - view.time) < least:
            found, least = stop, abs(own.begin - view.time)
    return found


@subkernel
def _rank(routes: Routes, view: LocalView, vertex: int, cell: int, direction: int) -> tuple[float, int, int]:
    """Rank the agent on a cell for its neighbour in this direction.

    In every third step the colours alone decide among the agents under way, so a wrong guess starves none.
    """
    priority = priority_of(view, vertex, cell, direction)
    turn, step = divmod(view.time, _STEPS_TO_A_TURN)
    if priority == NO_RIVAL:
        return -np.inf, priority, 0
    if step == _STEPS_TO_A_TURN - 1 and view.agents[cell] == 1:
        return 0.0, 0, tie_breaker(view.grid_tables, vertex, turn)
    stop = likeliest_stop(routes, view, vertex, cell)
    wants_it = stop != NO_STOP and has(
        view.grid_tables.landings[vertex, routes.stops[stop].action], direction
    )
    earliness = -np.float64(routes.stops[stop].begin) if wants_it else -np.inf
    return earliness, priority, tie_breaker(view.grid_tables, vertex, view.time)


@subkernel
def closed_directions(routes: Routes, view: LocalView, vertex: int) -> int:
    """Return the directions in which the next cell is not free, or another agent has priority for it."""
    closed = 0
    for direction in range(1, DIRECTIONS):
        wanted, wanted_cell = (
            view.grid_tables.neighbours[vertex, direction],
            beside(view, view.centre, direction),
        )
        if wanted < 0 or is_taken(view, wanted, wanted_cell):
            closed |= 1 << direction
            continue
        for onward in range(1, DIRECTIONS):
            rival, rival_cell = view.grid_tables.neighbours[wanted, onward], beside(view, wanted_cell, onward)
            is_there = rival >= 0 and view.agents[rival_cell] > 0 and rival != vertex
            if is_there and faces(view, rival, rival_cell, OPPOSITE[onward]):
                own = _rank(routes, view, vertex, view.centre, direction)
                closed |= (_rank(routes, view, rival, rival_cell, OPPOSITE[onward]) > own) << direction
    return closed
