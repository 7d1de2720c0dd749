"""Deadlock avoidance, which a shield adds to PIBT's step where moves can turn the wrong way."""

from typing import NamedTuple

from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.compiled.jit import subkernel
from ndmapf_env.model.graph import WAIT, Graph, Outcomes, outcome_range
from planners.classical.deadlocks import Occupancy, find_deadlocks, is_deadlocked, occupy, vacate
from planners.classical.instance import NOBODY, MoveTables, is_gone
from planners.classical.pibt import UNDECIDED, PIBTStep, release, reserve


class DeadlockCheck(NamedTuple):
    is_on: bool
    outcomes: Outcomes
    occupancy: Occupancy

    @classmethod
    def on(cls, graph: Graph) -> "DeadlockCheck":
        """Return a check that is on, unless the graph has no wrong turns and so no deadlocks."""
        return (
            cls(True, graph.outcomes, Occupancy.empty(graph.num_vertices))
            if graph.has_wrong_turns
            else cls.off(graph)
        )

    @classmethod
    def off(cls, graph: Graph) -> "DeadlockCheck":
        return cls(False, graph.outcomes, Occupancy.empty(0))


@subkernel
def _outcomes_of(deadlock_check: DeadlockCheck, step: PIBTStep, agent: int) -> tuple[int, int]:
    own = step.agents[agent]
    return outcome_range(deadlock_check.outcomes, own.vertex, WAIT if own.action == UNDECIDED else own.action)


@subkernel
def _deadlocking_agent(
    tables: MoveTables, step: PIBTStep, deadlock_check: DeadlockCheck, order: IntArray, in_transit: BoolArray
) -> int:
    """Return the last agent in the order whose new move may end in a deadlock, or NOBODY."""
    count = 0
    for agent in order:
        if is_gone(tables, agent, step.agents[agent].vertex):
            continue
        begin, end = _outcomes_of(deadlock_check, step, agent)
        for landing in deadlock_check.outcomes.target[begin:end]:
            count = occupy(deadlock_check.occupancy, count, landing, agent, landing == tables.goals[agent])
    find_deadlocks(deadlock_check.outcomes, deadlock_check.occupancy, count)
    culprit = NOBODY
    for agent in order:
        if not in_transit[agent] and step.agents[agent].count != 0:
            begin, end = _outcomes_of(deadlock_check, step, agent)
            for landing in deadlock_check.outcomes.target[begin:end]:
                if landing != step.agents[agent].vertex and is_deadlocked(deadlock_check.occupancy, landing):
                    culprit = agent
    vacate(deadlock_check.occupancy, 0, count)
    return culprit


@subkernel
def _forbid_action(step: PIBTStep, agent: int) -> None:
    """Take an agent's action from its choices. One that was pulled along against them loses them all."""
    own, choices = step.agents[agent], step.choices[agent]
    kept = 0
    for rank in range(own.count):
        if choices[rank].action != own.action:
            choices[kept] = choices[rank]
            kept += 1
    own.count = kept if kept < own.count else 0


@subkernel
def retry_waiting_agents(tables: MoveTables, step: PIBTStep, order: IntArray, in_transit: BoolArray) -> None:
    """Give each waiting agent its best choice that is not reserved.

    An agent that could not get out of a pusher's way waits, although it may be able to move once the pusher
    has given up.
    """
    for agent in order:
        own = step.agents[agent]
        if in_transit[agent] or own.action != WAIT or own.count <= 0:
            continue
        release(tables, step, agent)
        for rank in range(own.count):
            if own.action == UNDECIDED:
                reserve(tables, step, agent, step.choices[agent, rank].action)


@subkernel
def rule_out_a_deadlock(
    tables: MoveTables, step: PIBTStep, deadlock_check: DeadlockCheck, order: IntArray, in_transit: BoolArray
) -> bool:
    """Return whether the decided moves may form a deadlock. If so, it forbids one and undoes them all."""
    culprit = (
        _deadlocking_agent(tables, step, deadlock_check, order, in_transit)
        if deadlock_check.is_on
        else NOBODY
    )
    if culprit == NOBODY:
        return False
    _forbid_action(step, culprit)
    for agent in order:
        if not in_transit[agent]:
            release(tables, step, agent)
    for agent in order:
        if not in_transit[agent] and step.agents[agent].count == 0:
            reserve(tables, step, agent, WAIT)
    return True
