"""Event times of a plan in which each is at a quantile of its distribution, instead of its worst case.

Where a move can fail, it is repeated. Its beginning is then that of the attempt that succeeds.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Graph, Outcomes, outcome_range
from planners.budget import Budget
from planners.classical.plan import NominalTiming, Plan, TemporalPlanGraph, begin_together

_IGNORED = 1e-4  # of the chance that is allowed: what may be cut from the ends of a distribution
WORK_BETWEEN_CHECKS = 10_000_000  # products of two probabilities
_TOO_WIDE = -1
_FIRST_WIDTH = 32  # of the distributions, in longest durations


class _LandingTimes(NamedTuple):
    """For each agent, the distribution of the time of its latest event."""

    soonest: IntArray  # (agent,)
    size: IntArray  # (agent,)
    mass: FloatArray  # (agent, steps after the soonest)
    scratch: FloatArray  # 0 between uses


class _Move(NamedTuple):
    agent: int
    origin: int
    outcomes: tuple[int, int]
    success: float  # the probability that an attempt does not fail


class _Moves(NamedTuple):
    agent: IntArray
    origin: IntArray
    action: IntArray


@subkernel
def _move_of(outcomes: Outcomes, moves: _Moves, number: int) -> _Move:
    origin = moves.origin[number]
    span = outcome_range(outcomes, origin, moves.action[number])
    success = 1.0
    for at in range(*span):
        if outcomes.target[at] == origin:
            success -= outcomes.probability[at]
    return _Move(moves.agent[number], origin, span, success)


@subkernel
def _retry(
    outcomes: Outcomes, landing_times: _LandingTimes, move: _Move, release_time: int, ignored: float
) -> int:
    """Write when a move's successful attempt begins, and return how much of the scratch that fills.

    The scratch begins at the release time or the soonest time. If the result does not fit, it returns 0.
    """
    agent = move.agent
    attempts = landing_times.scratch
    waited = max(release_time - landing_times.soonest[agent], 0)
    landing_times.soonest[agent] += waited
    for steps in range(landing_times.size[agent]):
        attempts[max(steps - waited, 0)] += landing_times.mass[agent, steps]
    size = max(landing_times.size[agent] - waited, 1)
    steps = 0
    while steps < size:
        if attempts[steps] > ignored:
            for at in range(*move.outcomes):
                if outcomes.target[at] == move.origin:
                    attempts[steps + outcomes.duration[at]] += attempts[steps] * outcomes.probability[at]
                    size = max(size, steps + outcomes.duration[at] + 1)
        if size > landing_times.mass.shape[1]:
            return 0
        attempts[steps] *= move.success
        steps += 1
    return size


@subkernel
def _convolve(outcomes: Outcomes, landing_times: _LandingTimes, move: _Move, release_time: int) -> int:
    """Add the duration of a successful attempt to a distribution. Return how much of the scratch it fills.

    The scratch begins at the release time or the soonest time. If the result does not fit, it returns 0.
    """
    agent = move.agent
    waited = max(release_time - landing_times.soonest[agent], 0)
    size = 0
    for at in range(*move.outcomes):
        if outcomes.target[at] != move.origin:
            share = outcomes.probability[at] / move.success
            for steps in range(landing_times.size[agent]):
                lands = max(steps - waited, 0) + outcomes.duration[at]
                landing_times.scratch[lands] += landing_times.mass[agent, steps] * share
                size = max(size, lands + 1)
    landing_times.soonest[agent] += waited
    return size if size <= landing_times.mass.shape[1] else 0


@subkernel
def _keep_middle(landing_times: _LandingTimes, agent: int, size: int, ignored: float) -> None:
    low = 0
    high = size
    while low < size - 1 and landing_times.scratch[low] <= ignored:
        low += 1
    while high > low + 1 and landing_times.scratch[high - 1] <= ignored:
        high -= 1
    landing_times.soonest[agent] += low
    landing_times.size[agent] = high - low
    for steps in range(low, high):
        landing_times.mass[agent, steps - low] = landing_times.scratch[steps]
    for steps in range(size):
        landing_times.scratch[steps] = 0.0


@subkernel
def _quantile(landing_times: _LandingTimes, agent: int, chance: float) -> int:
    steps = landing_times.size[agent] - 1
    later = landing_times.mass[agent, steps]
    while steps > 0 and later <= chance:
        steps -= 1
        later += landing_times.mass[agent, steps]
    return landing_times.soonest[agent] + steps


@kernel
def _follow(
    outcomes: Outcomes,
    order: TemporalPlanGraph,
    timing: NominalTiming,
    moves: _Moves,
    landing_times: _LandingTimes,
    chance: float,
    done: int,
) -> int:
    """Time the events of some more moves, and return how many are done.

    It returns _TOO_WIDE if a distribution does not fit in `landing_times`.
    """
    ignored = _IGNORED * chance
    work = 0
    while done < len(timing.sequence) and work < WORK_BETWEEN_CHECKS:
        is_first = done == 0 or (
            timing.old_begin[timing.sequence[done]] != timing.old_begin[timing.sequence[done - 1]]
        )
        if is_first:
            begin_together(order, timing, done)
        number = timing.sequence[done]
        move = _move_of(outcomes, moves, number)
        release_time = 0
        for at in range(order.first[number], order.first[number + 1]):
            release_time = max(release_time, int(timing.event_time[order.awaited[at]]))
        begins = timing.event_time[2 * number]
        if move.success < 1:
            size = _retry(outcomes, landing_times, move, release_time, ignored)
            if size == 0:
                return _TOO_WIDE
            _keep_middle(landing_times, move.agent, size, ignored)
            begins = max(begins, _quantile(landing_times, move.agent, chance))
        size = _convolve(outcomes, landing_times, move, release_time)
        if size == 0:
            return _TOO_WIDE
        _keep_middle(landing_times, move.agent, size, ignored)
        timing.event_time[2 * number] = begins
        timing.event_time[2 * number + 1] = max(_quantile(landing_times, move.agent, chance), begins + 1)
        work += size * (move.outcomes[1] - move.outcomes[0])
        done += 1
    return done


def quantile_times(
    graph: Graph, plan: Plan, order: TemporalPlanGraph, chance: float, budget: Budget
) -> FloatArray:
    """Return the time that each event exceeds with about this `chance`, given the moves' release times.

    A move that can fail must be awaited by its beginning, and only by moves that begin later in the plan.
    """
    agents = len(plan.first) - 1
    moves = _Moves(plan.agent, plan.origin, plan.action)
    width = _FIRST_WIDTH * graph.longest
    while True:
        budget.check()
        budget.reserve(8 * agents * width)
        landing_times = _LandingTimes(
            np.zeros(agents, np.int64),
            np.ones(agents, np.int64),
            np.zeros((agents, width)),
            np.zeros(width + graph.longest),
        )
        landing_times.mass[:, 0] = 1.0
        timing = NominalTiming.of(plan)
        done = 0
        while _TOO_WIDE < done < len(timing.sequence):
            began = budget.elapsed
            done = _follow(graph.outcomes, order, timing, moves, landing_times, chance, done)
            if done < len(timing.sequence):  # With long pauses, the next move alone can take as long again.
                budget.check(margin=budget.elapsed - began)
        if done != _TOO_WIDE:
            return timing.event_time
        width *= 4
