"""A plan followed on paper with each landing at a quantile of its time, and not at its latest."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import Outcomes, outcome_range
from planners.classical.plan import Paper, PassingOrder, Plan, begin_together

_IGNORED = 1e-4  # of the chance that is allowed: what may be cut from the ends of a distribution


class _Clocks(NamedTuple):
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
def _convolve(outcomes: Outcomes, clocks: _Clocks, agent: int, span: tuple[int, int], gate: int) -> int:
    """Into the scratch, which begins with the gate or the soonest time. Returns how much of it is used."""
    waited = max(gate - clocks.soonest[agent], 0)
    size = 0
    for at in range(*span):
        for steps in range(clocks.size[agent]):
            lands = max(steps - waited, 0) + outcomes.duration[at]
            clocks.scratch[lands] += clocks.mass[agent, steps] * outcomes.probability[at]
            size = max(size, lands + 1)
    clocks.soonest[agent] += waited
    return size


@subkernel
def _keep_middle(clocks: _Clocks, agent: int, size: int, ignored: float) -> None:
    low = 0
    high = size
    while clocks.scratch[low] <= ignored:
        low += 1
    while clocks.scratch[high - 1] <= ignored:
        high -= 1
    clocks.soonest[agent] += low
    clocks.size[agent] = high - low
    for steps in range(low, high):
        clocks.mass[agent, steps - low] = clocks.scratch[steps]
    for steps in range(size):
        clocks.scratch[steps] = 0.0


@subkernel
def _quantile(clocks: _Clocks, agent: int, chance: float) -> int:
    steps = clocks.size[agent] - 1
    later = clocks.mass[agent, steps]
    while steps > 0 and later <= chance:
        steps -= 1
        later += clocks.mass[agent, steps]
    return clocks.soonest[agent] + steps


@kernel
def _follow(
    outcomes: Outcomes, order: PassingOrder, paper: Paper, moves: _Moves, clocks: _Clocks, chance: float
) -> None:
    done = 0
    while done < len(paper.sequence):
        end = begin_together(order, paper, done)
        for move in paper.sequence[done:end]:
            agent = moves.agent[move]
            gate = 0
            for at in range(order.first[move], order.first[move + 1]):
                gate = max(gate, int(paper.event_time[order.awaited[at]]))
            span = outcome_range(outcomes, moves.origin[move], moves.action[move])
            _keep_middle(clocks, agent, _convolve(outcomes, clocks, agent, span, gate), _IGNORED * chance)
            begins = paper.event_time[2 * move]
            paper.event_time[2 * move + 1] = max(_quantile(clocks, agent, chance), begins + 1)
        done = end


def quantile_times(
    outcomes: Outcomes, plan: Plan, order: PassingOrder, chance: float, spread: int
) -> FloatArray:
    """(event,): the times that each event is later than with about this `chance`, if gates open at them.

    No agent can be delayed by more than `spread` in all.
    """
    agents = len(plan.first) - 1
    scratch = np.zeros(spread + int(outcomes.duration.max()) + 1)
    clocks = _Clocks(np.zeros(agents, int), np.ones(agents, int), np.zeros((agents, spread + 1)), scratch)
    clocks.mass[:, 0] = 1.0
    paper = Paper.of(plan)
    _follow(outcomes, order, paper, _Moves(plan.agent, plan.origin, plan.action), clocks, chance)
    return paper.event_time
