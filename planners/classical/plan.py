"""A classical plan, and its temporal plan graph (TPG): the order in which the agents pass each vertex."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, spans
from ndmapf_env.compiled.jit import kernel, subkernel
from ndmapf_env.model.graph import WAIT, Graph
from ndmapf_env.model.headings import TURNED, TURNS, states_of
from planners.classical.instance import MoveTables

NO_EVENT = -1


class Plan(NamedTuple):
    """Each agent's moves, without the waits. Agent a has the moves `first[a] : first[a + 1]`.

    An agent reserves a vertex from when it begins the move there until it begins to leave, and any other
    landing of a move until that is over. No two reservations overlap, and no two agents trade places.
    """

    first: IntArray  # (agent + 1,)
    origin: IntArray  # (move,)
    action: IntArray  # (move,)
    begin: FloatArray  # (move,)

    @classmethod
    def of_steps(cls, vertices: IntArray, actions: IntArray) -> "Plan":
        """Build a plan from each agent's vertex and action at each unit step. Both are (time, agent)."""
        agent, time = np.nonzero(actions.T != WAIT)
        first = agent.searchsorted(np.arange(actions.shape[1] + 1))
        return cls(first, vertices[time, agent], actions[time, agent].astype(np.int32), time.astype(float))

    @classmethod
    def idle(cls, agents: int) -> "Plan":
        return cls(np.zeros(agents + 1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))

    @classmethod
    def joined(cls, groups: Sequence[IntArray], plans: Sequence["Plan"]) -> "Plan":
        """Join the plans of groups of agents that never meet."""
        agent = np.concatenate([group[plan.agent] for group, plan in zip(groups, plans)])
        order = agent.argsort(kind="stable")
        first = agent[order].searchsorted(np.arange(sum(map(len, groups)) + 1))
        _, *columns = zip(*plans)
        return cls(first, *(np.concatenate(column)[order] for column in columns))

    @property
    def agent(self) -> IntArray:
        """(move,)"""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def reservations(self, tables: MoveTables) -> tuple[IntArray, IntArray]:
        """Return the move and the vertex of each reservation, but for those on the starts."""
        move, landing = spans(*(tables.moves[end][self.origin, self.action] for end in ("first", "last")))
        vertex = tables.landings["vertex"][landing]
        elsewhere = vertex != self.origin[move]
        return move[elsewhere], vertex[elsewhere]

    @property
    def opens(self) -> BoolArray:
        """(move,): whether it is its agent's first."""
        return np.diff(self.agent, prepend=-1) != 0

    @property
    def closes(self) -> BoolArray:
        """(move,): whether it is its agent's last."""
        return np.roll(self.opens, -1)

    def headings_before(self, headings: IntArray) -> IntArray:
        return np.where(self.opens, headings[self.agent], np.roll(self.action, 1))

    def turns(self, headings: IntArray) -> IntArray:
        """Return the turns before each move, if the agents begin with these headings."""
        if not headings.any():
            return np.zeros(len(self.action), int)
        return TURNS[self.headings_before(headings), self.action]

    def only(self, kept: BoolArray) -> "Plan":
        """Return the plan with only the `kept` moves."""
        first = np.append(0, kept.cumsum())[self.first]
        return Plan(first, self.origin[kept], self.action[kept], self.begin[kept])


class TemporalPlanGraph(NamedTuple):
    """The temporal plan graph (Hönig et al., 2016), which says what each move must wait for.

    *Event* 2m is the beginning of move m, and 2m + 1 its landing. Move m waits for the events
    `awaited[first[m] : first[m + 1]]`, one for each of its reservations that follows another.
    """

    first: IntArray  # (move + 1,)
    awaited: IntArray

    @classmethod
    def of(cls, tables: MoveTables, plan: Plan) -> "TemporalPlanGraph":
        aim, may_stay = (tables.moves[field][plan.origin, plan.action] for field in ("aim", "may_stay"))
        vacates = 2 * np.arange(len(aim)) + np.where(
            may_stay, 1, 0
        )  # the event that frees each move's origin
        move, vertex = plan.reservations(tables)
        # Another follows an agent's last reservation only if that agent vanishes as it lands.
        ends = np.where((vertex == aim[move]) & ~plan.closes[move], np.roll(vacates, -1)[move], 2 * move + 1)

        opening = plan.first[:-1][np.diff(plan.first) > 0]  # The starts are reserved before all else.
        vertex = np.append(vertex, plan.origin[opening])
        ends = np.append(ends, vacates[opening])
        order = np.lexsort((np.append(plan.begin[move], np.full(len(opening), -1.0)), vertex))
        follows = vertex[order[1:]] == vertex[order[:-1]]
        awaited = np.full(len(vertex), NO_EVENT)
        awaited[order[1:][follows]] = ends[order[:-1][follows]]
        waiting = np.flatnonzero(awaited != NO_EVENT)
        return cls(move[waiting].searchsorted(np.arange(len(aim) + 1)), awaited[waiting])


def with_turns(
    graph: Graph, plan: Plan, order: TemporalPlanGraph, headings: IntArray
) -> tuple[Plan, TemporalPlanGraph]:
    """Return a plan and its TPG over the states of the `graph`, in which each turn is a move."""
    if not headings.any():
        return plan, order
    turns = plan.turns(headings)
    move, done = spans(np.zeros_like(turns), turns + 1)
    before, action, left = plan.headings_before(headings)[move], plan.action[move], turns[move] - done
    heading = np.where(left == 0, action, np.where(done == 0, before, TURNED[before, action]))
    first = np.append(0, (turns + 1).cumsum())
    origin = states_of(graph, plan.origin[move], heading).astype(plan.origin.dtype)
    begin = plan.begin[move] - left / 4  # Only their order counts.
    awaited = 2 * (first[order.awaited // 2 + 1] - 1) + order.awaited % 2
    return Plan(first[plan.first], origin, action, begin), TemporalPlanGraph(
        np.append(order.first[move], order.first[-1]), awaited
    )


class NominalTiming(NamedTuple):
    """The state for computing a plan's event times with nominal durations."""

    sequence: IntArray  # the moves, in the order of their old times
    old_begin: FloatArray  # (move,)
    opens: BoolArray  # (move,): whether it is its agent's first
    lead: FloatArray  # (move,): the least time before it, from its agent's last landing or from time 0
    event_time: FloatArray  # (event,), to be filled
    gap: float  # how long after a landing a move that awaits it may begin

    @classmethod
    def of(cls, plan: Plan, lead: FloatArray | None = None, gap: float = 0.0) -> "NominalTiming":
        lead = np.zeros(len(plan.begin)) if lead is None else lead.astype(float)
        return cls(
            plan.begin.argsort(kind="stable"),
            plan.begin,
            plan.opens,
            lead,
            np.zeros(2 * len(plan.begin)),
            gap,
        )


@subkernel
def begin_together(order: TemporalPlanGraph, timing: NominalTiming, done: int) -> int:
    """Time the beginnings of the next moves that began together. Return where they end in the sequence.

    They may wait for each other, even in a cycle, so they are raised until all agree.
    """
    time = timing.old_begin[timing.sequence[done]]
    end = done
    while end < len(timing.sequence) and timing.old_begin[timing.sequence[end]] == time:
        end += 1
    raised = True
    while raised:
        raised = False
        for move in timing.sequence[done:end]:
            begin = timing.lead[move] + (0.0 if timing.opens[move] else timing.event_time[2 * move - 1])
            for at in range(order.first[move], order.first[move + 1]):
                awaited = order.awaited[at]
                begin = max(begin, timing.event_time[awaited] + timing.gap * (awaited & 1))
            raised |= begin > timing.event_time[2 * move]
            timing.event_time[2 * move] = begin
    return end


@kernel
def _compute_event_times(order: TemporalPlanGraph, timing: NominalTiming, durations: FloatArray) -> None:
    done = 0
    while done < len(timing.sequence):
        end = begin_together(order, timing, done)
        for move in timing.sequence[done:end]:
            timing.event_time[2 * move + 1] = timing.event_time[2 * move] + durations[move]
        done = end


def event_times(
    plan: Plan,
    order: TemporalPlanGraph,
    durations: FloatArray,
    lead: FloatArray | None = None,
    gap: float = 0.0,
) -> FloatArray:
    """Return the time of each event if every move begins as soon as the TPG allows.

    `durations` is (vertex, action).
    """
    timing = NominalTiming.of(plan, lead, gap)
    _compute_event_times(order, timing, durations[plan.origin, plan.action].astype(float))
    return timing.event_time


def retimed(
    tables: MoveTables, plan: Plan, durations: FloatArray, lead: FloatArray | None = None, gap: float = 0.0
) -> Plan:
    """Return the same temporal plan graph with these durations, and no needless wait."""
    times = event_times(plan, TemporalPlanGraph.of(tables, plan), durations, lead, gap)
    return plan._replace(begin=times[::2].copy())


@kernel
def _space_out(order: TemporalPlanGraph, timing: NominalTiming) -> None:
    """Time the events on unit steps, where a move may await the landing of one that began with it."""
    done = 0
    while done < len(timing.sequence):
        end = begin_together(order, timing, done)
        has_changed = False
        for move in timing.sequence[done:end]:
            has_changed |= timing.event_time[2 * move + 1] != timing.event_time[2 * move] + 1
            timing.event_time[2 * move + 1] = timing.event_time[2 * move] + 1
        if not has_changed:
            done = end


def without_following(tables: MoveTables, plan: Plan, lead: FloatArray | None = None) -> Plan:
    """Return the plan with each move after the landing of the one ahead, if that one can fail.

    No agents may rotate around a cycle with such a move.
    """
    timing = NominalTiming.of(plan, lead)
    _space_out(TemporalPlanGraph.of(tables, plan), timing)
    return plan._replace(begin=timing.event_time[::2].copy())
