"""What a shield adds to PIBT's step where moves can turn wrong, so that the team never jams for good."""

from typing import NamedTuple

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.graph import WAIT, Graph, Outcomes, outcome_range
from planners.classical.clumps import Holdings, find_clumps, hold, is_doomed, let_go
from planners.classical.pibt import UNDECIDED, Step, claim, release
from planners.classical.team import NOBODY, Team


class ClumpWatch(NamedTuple):
    is_on: bool
    outcomes: Outcomes
    holdings: Holdings

    @classmethod
    def on(cls, graph: Graph) -> "ClumpWatch":
        """Without wrong turns there are no clumps."""
        return (
            cls.off(graph) if graph.steered else cls(True, graph.outcomes, Holdings.empty(graph.num_vertices))
        )

    @classmethod
    def off(cls, graph: Graph) -> "ClumpWatch":
        return cls(False, graph.outcomes, Holdings.empty(0))


@subkernel
def _outcomes_of(watch: ClumpWatch, step: Step, agent: int) -> tuple[int, int]:
    own = step.agents[agent]
    return outcome_range(watch.outcomes, own.vertex, WAIT if own.action == UNDECIDED else own.action)


@subkernel
def _culprit(team: Team, step: Step, watch: ClumpWatch, order: IntArray, in_transit: BoolArray) -> int:
    """The last agent in the order whose new move may end in a clump, or NOBODY."""
    count = 0
    for agent in order:
        begin, end = _outcomes_of(watch, step, agent)
        for landing in watch.outcomes.target[begin:end]:
            count = hold(watch.holdings, count, landing, agent, landing == team.goals[agent])
    find_clumps(watch.outcomes, watch.holdings, count)
    culprit = NOBODY
    for agent in order:
        if not in_transit[agent] and step.agents[agent].count != 0:
            begin, end = _outcomes_of(watch, step, agent)
            for landing in watch.outcomes.target[begin:end]:
                if landing != step.agents[agent].vertex and is_doomed(watch.holdings, landing):
                    culprit = agent
    let_go(watch.holdings, 0, count)
    return culprit


@subkernel
def _strike_out(step: Step, agent: int) -> None:
    """Take an agent's action from its choices. One that was pulled along against them loses them all."""
    own, choices = step.agents[agent], step.choices[agent]
    kept = 0
    for rank in range(own.count):
        if choices[rank].action != own.action:
            choices[kept] = choices[rank]
            kept += 1
    own.count = kept if kept < own.count else 0


@subkernel
def let_the_held_go(team: Team, step: Step, order: IntArray, in_transit: BoolArray) -> None:
    """One that could not get out of a pusher's way waits, though it may well move once that one gives up.

    So each that waits takes its best choice that nobody has claimed.
    """
    for agent in order:
        own = step.agents[agent]
        if in_transit[agent] or own.action != WAIT or own.count <= 0:
            continue
        release(team, step, agent)
        for rank in range(own.count):
            if own.action == UNDECIDED:
                claim(team, step, agent, step.choices[agent, rank].action)


@subkernel
def rule_out_a_clump(
    team: Team, step: Step, watch: ClumpWatch, order: IntArray, in_transit: BoolArray
) -> bool:
    """Returns whether the decided moves may form a clump. If so, it forbids one and undoes them all."""
    culprit = _culprit(team, step, watch, order, in_transit) if watch.is_on else NOBODY
    if culprit == NOBODY:
        return False
    _strike_out(step, culprit)
    for agent in order:
        if not in_transit[agent]:
            release(team, step, agent)
    for agent in order:
        if not in_transit[agent] and step.agents[agent].count == 0:
            claim(team, step, agent, WAIT)
    return True
