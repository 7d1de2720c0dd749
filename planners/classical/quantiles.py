"""Event times of a plan in which each landing is at a quantile of its distribution, instead of its worst
case.
"""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Outcomes, outcome_range
from planners.classical.plan import NominalTiming, Plan, TemporalPlanGraph, begin_together

_IGNORED = 1e-4  # of the chance that is allowed: what may be cut from the ends of a distribution


class _LandingTimes(NamedTuple):
    """For each agent, the distribution of the time at which it lands from its latest move."""

    soonest: IntArray  # (agent,)
    size: IntArray  # (agent,)
    mass: FloatArray  # (agent, steps after the soonest)
    scratch: FloatArray  # 0 between uses


class _Moves(NamedTuple):
    agent: IntArray
    origin: IntArray
    action: IntArray


@subkernel
def _convolve(
    outcomes: Outcomes, landing_times: _LandingTimes, agent: int, span: tuple[int, int], release_time: int
) -> int:
    """Add a move's duration to an agent's distribution, and return how much of the scratch it fills.

    The scratch begins at the release time or the soonest time.
    """
    waited = max(release_time - landing_times.soonest[agent], 0)
    size = 0
    for at in range(*span):
        for steps in range(landing_times.size[agent]):
            lands = max(steps - waited, 0) + outcomes.duration[at]
            landing_times.scratch[lands] += landing_times.mass[agent, steps] * outcomes.probability[at]
            size = max(size, lands + 1)
    landing_times.soonest[agent] += waited
    return size


@subkernel
def _keep_middle(landing_times: _LandingTimes, agent: int, size: int, ignored: float) -> None:
    low = 0
    high = size
    while landing_times.scratch[low] <= ignored:
        low += 1
    while landing_times.scratch[high - 1] <= ignored:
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
) -> None:
    done = 0
    while done < len(timing.sequence):
        end = begin_together(order, timing, done)
        for move in timing.sequence[done:end]:
            agent = moves.agent[move]
            release_time = 0
            for at in range(order.first[move], order.first[move + 1]):
                release_time = max(release_time, int(timing.event_time[order.awaited[at]]))
            span = outcome_range(outcomes, moves.origin[move], moves.action[move])
            _keep_middle(
                landing_times,
                agent,
                _convolve(outcomes, landing_times, agent, span, release_time),
                _IGNORED * chance,
            )
            begins = timing.event_time[2 * move]
            timing.event_time[2 * move + 1] = max(_quantile(landing_times, agent, chance), begins + 1)
        done = end


def quantile_times(
    outcomes: Outcomes, plan: Plan, order: TemporalPlanGraph, chance: float, spread: int
) -> FloatArray:
    """Return the time that each event exceeds with about this `chance`, given the moves' release times.

    No agent can be delayed by more than `spread` in all.
    """
    agents = len(plan.first) - 1
    scratch = np.zeros(spread + int(outcomes.duration.max()) + 1)
    landing_times = _LandingTimes(
        np.zeros(agents, int), np.ones(agents, int), np.zeros((agents, spread + 1)), scratch
    )
    landing_times.mass[:, 0] = 1.0
    timing = NominalTiming.of(plan)
    _follow(outcomes, order, timing, _Moves(plan.agent, plan.origin, plan.action), landing_times, chance)
    return timing.event_time
