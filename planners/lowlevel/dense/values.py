"""Algorithm 1 for many lookaheads at once.

They share the graph, so each takes a lane of one table of values.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.compiled.vectors import LANES, add_scaled, differ, filled, least, load, store
from planners.lowlevel.constraints import (
    AGENT,
    BINDS_THE_OTHERS,
    FIRST,
    LAST,
    NO_ROW,
    OPENS,
    PLACE,
    PREVIOUS,
    SETTLING,
)
from planners.lowlevel.dense.layout import Layout
from planners.lowlevel.reservations import FOREVER

TOO_SHORT = -1

_LANE = np.dtype(
    [
        ("agent", "i4"),
        ("start", "i4"),
        ("goal", "i4"),
        ("settle", "i4"),  # waiting on the goal is charged until this time
        ("horizon", "i4"),  # nothing changes from this time on; it is the same in all lanes
        ("cannot_start", "i4"),
    ]
)


class LaneTables(NamedTuple):
    """The values of one lookahead in each SIMD lane.

    The rows at the horizon and after it hold the stationary optimum.
    """

    values: FloatArray  # (time × vertex, LANES)
    forbidden: IntArray  # (time, move), with a bit for each lane
    lanes: Records  # (LANES,) of _LANE
    trips: IntArray  # (agent, 2): its start and its goal
    vanishes: bool

    @classmethod
    def empty(cls, layout: Layout, trips: IntArray, times: int, vanishes: bool) -> "LaneTables":
        # Aligned rows lie in as few cache lines as they can.
        room = np.empty(((times + layout.longest) * layout.vertices + 1) * LANES)
        skipped = -room.ctypes.data // room.itemsize % LANES
        values = room[skipped : skipped - LANES].reshape(-1, LANES)
        return cls(
            values, np.empty((times, len(layout.moves)), np.uint16), np.zeros(LANES, _LANE), trips, vanishes
        )


class Lookaheads(NamedTuple):
    rows: IntArray  # the rows of a ConstraintTable
    last: int  # the row that names the node's set
    lookaheads: IntArray


@subkernel
def _assign_lanes(tables: LaneTables, lookaheads: IntArray, begin: int) -> tuple[int, int]:
    """Give a lane to as many lookaheads as fit. Return their number, and where their rows end."""
    count = 0
    end = begin
    while end < len(lookaheads) and not (count == LANES and lookaheads[end, OPENS]):
        if lookaheads[end, OPENS]:
            lane = tables.lanes[count]
            agent = lookaheads[end, AGENT]
            lane.goal = tables.trips[agent, 1]
            lane.start = tables.trips[agent, 0]
            lane.agent = agent
            lane.settle = 0
            lane.cannot_start = False
            count += 1
        end += 1
    return count, end


@subkernel
def _bound_lanes(tables: LaneTables, count: int, constraint: IntArray) -> int:
    bits = 0
    for number in range(count):
        is_bound = (tables.lanes[number].agent == constraint[AGENT]) != constraint[BINDS_THE_OTHERS]
        if is_bound:
            bits |= 1 << number
    return bits


@subkernel
def _constant_from(constraint: IntArray) -> int:
    return constraint[FIRST] if constraint[LAST] == FOREVER else constraint[LAST] + 1


@subkernel
def _horizon(tables: LaneTables, count: int, batch: Lookaheads) -> int:
    horizon = 0
    row = batch.last
    for constraint in batch.lookaheads:
        horizon = max(horizon, _constant_from(constraint))
    while row != NO_ROW:
        if _bound_lanes(tables, count, batch.rows[row]):
            horizon = max(horizon, _constant_from(batch.rows[row]))
        row = batch.rows[row, PREVIOUS]
    return horizon


@subkernel
def _impose(layout: Layout, tables: LaneTables, constraint: IntArray, bits: int, horizon: int) -> None:
    """Forbid each move that could violate the constraint, in the lanes with these bits."""
    place = constraint[PLACE]
    for number in range(LANES):
        lane = tables.lanes[number]
        if bits >> number & 1:
            lane.cannot_start |= constraint[FIRST] == 0 and place == lane.start % layout.stride
            if (place == lane.goal and not tables.vanishes) or place == SETTLING:
                lane.settle = max(lane.settle, constraint[LAST] + 1)
    if place != SETTLING and bits:
        for touch in layout.touches[layout.first_touch[place] : layout.first_touch[place + 1]]:
            for time in range(
                max(constraint[FIRST] - touch.lead, 0), min(constraint[LAST] - touch.lead, horizon) + 1
            ):
                tables.forbidden[time, touch.move] |= bits


@subkernel
def _impose_all(layout: Layout, tables: LaneTables, count: int, batch: Lookaheads, horizon: int) -> None:
    for time in range(horizon + 1):
        for move in range(len(layout.moves)):
            tables.forbidden[time, move] = 0
    row = batch.last
    at = 0
    number = -1
    while row != NO_ROW or at < len(batch.lookaheads):
        if row != NO_ROW:
            constraint = batch.rows[row]
            bits = _bound_lanes(tables, count, constraint)
            row = constraint[PREVIOUS]
        else:
            constraint = batch.lookaheads[at]
            number += constraint[OPENS]
            at += 1
            bits = 1 << number
        _impose(layout, tables, constraint, bits, horizon)


@subkernel
def _settle(layout: Layout, tables: LaneTables, base: int, number: int) -> None:
    row = base + tables.lanes[number].goal
    while row < base + layout.vertices:
        tables.values[row, number] = 0
        row += layout.stride


@subkernel
def _solve_stationary(layout: Layout, tables: LaneTables, count: int, horizon: int) -> None:
    """Find shortest paths by mean durations, in alternating sweeps until nothing changes."""
    base = horizon * layout.vertices
    forbidden = tables.forbidden[horizon]
    for vertex in range(layout.vertices):
        store(tables.values, base + vertex, filled(np.inf))
    for number in range(count):
        _settle(layout, tables, base, number)
    has_changed, is_forward = True, True
    while has_changed:
        has_changed = False
        is_forward = not is_forward
        for step in range(layout.vertices):
            vertex = step if is_forward else layout.vertices - 1 - step
            before = best = load(tables.values, base + vertex)
            for at in range(unsigned(vertex * layout.actions + 1), unsigned((vertex + 1) * layout.actions)):
                move = layout.moves[at]
                if move.first < move.last:
                    onward = load(tables.values, base + layout.outcomes[move.first].target)
                    best = least(best, add_scaled(filled(move.mean), 1.0, onward), forbidden[at])
            has_changed |= differ(best, before)
            store(tables.values, base + vertex, best)
    for row in range(base + layout.vertices, base + layout.longest * layout.vertices):
        store(tables.values, row, load(tables.values, row - layout.vertices))


@subkernel
def _back_up(layout: Layout, tables: LaneTables, count: int, time: int) -> None:
    """Apply the Bellman equation to all vertices at one time."""
    base = time * layout.vertices
    forbidden = tables.forbidden[time]
    for vertex in range(layout.vertices):
        best = filled(np.inf)
        for at in range(unsigned(vertex * layout.actions), unsigned((vertex + 1) * layout.actions)):
            move = layout.moves[at]
            if move.first < move.last:
                total = filled(move.mean)
                for number in range(move.first, move.last):
                    outcome = layout.outcomes[number]
                    total = add_scaled(total, outcome.probability, load(tables.values, base + outcome.onward))
                best = least(best, total, forbidden[at])
        store(tables.values, base + vertex, best)
    for number in range(count):
        if time >= tables.lanes[number].settle:
            _settle(layout, tables, base, number)


@kernel
def solve(layout: Layout, tables: LaneTables, batch: Lookaheads, out: FloatArray) -> int:
    """Write each lookahead's optimal value. Return their number, or TOO_SHORT if the tables need more times.

    The tables then hold the last LANES lookaheads.
    """
    done = begin = 0
    while begin < len(batch.lookaheads):
        count, end = _assign_lanes(tables, batch.lookaheads, begin)
        part = Lookaheads(batch.rows, batch.last, batch.lookaheads[begin:end])
        horizon = tables.lanes[0].horizon = _horizon(tables, count, part)
        if horizon >= len(tables.forbidden):
            return TOO_SHORT
        _impose_all(layout, tables, count, part, horizon)
        _solve_stationary(layout, tables, count, horizon)
        for time in range(horizon - 1, -1, -1):
            _back_up(layout, tables, count, time)
        for number in range(count):
            lane = tables.lanes[number]
            out[done + number] = np.inf if lane.cannot_start else tables.values[lane.start, number]
        done += count
        begin = end
    return done
