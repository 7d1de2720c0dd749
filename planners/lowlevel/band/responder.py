"""The front of the band: an agent's best response to the others' presence, at a price."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import Pinned, kernel
from ndmapf_env.model.costs import priced_cost_to_go
from ndmapf_env.model.graph import WAIT
from planners.lowlevel.band.following import Trace, Trip, follow
from planners.lowlevel.band.induction import Terms, forget_actions, induce
from planners.lowlevel.band.states import OUTSIDE, STATE, Band, list_states
from planners.lowlevel.band.tables import USUAL, CellTables
from planners.lowlevel.router import Router
from planners.policy import PLACE_MASK, TIME_SHIFT, Policy

_NEGLIGIBLE = 1e-20  # With a risk, less mass than this changes no digit of a cost.
_LISTING_WORK = 4  # Listing a state takes as long as backing up this many.
_CALL_WORK = 1500  # The Python around a response takes as long as this many.


@dataclass(eq=False, slots=True)
class Footprint:
    """A policy with its presence, by cells. Once home, the agent is present until the tables end."""

    cells: IntArray
    mass: FloatArray
    usual: IntArray  # (vertex,): the stationary policy
    exception_cells: IntArray
    exception_actions: IntArray
    cost: float
    leak: float  # the mass that was not followed to the end
    end: int  # the last time at which a run that counts is under way


class Choices(NamedTuple):
    """What one agent may do."""

    agent: int
    band: Band
    states: Records


class _Ways(NamedTuple):
    """For one agent, by vertex."""

    detour: FloatArray  # the steps that going by there adds to its shortest way
    time_home: IntArray  # that a run from there must be given


@kernel
def _add(weight: FloatArray, cells: IntArray, mass: FloatArray, sign: float) -> None:
    for at, cell in enumerate(cells):
        weight[unsigned(cell)] = max(weight[unsigned(cell)] + sign * mass[at], 0.0)


@kernel
def _clear(weight: FloatArray, cells: IntArray) -> None:
    for cell in cells:
        weight[unsigned(cell)] = 0.0


@kernel
def _met(weight: FloatArray, cells: IntArray, mass: FloatArray) -> float:
    total = 0.0
    for at, cell in enumerate(cells):
        total += weight[unsigned(cell)] * mass[at]
    return total


class Responder:
    """It holds a table of some agents' presence, and answers for another agent.

    With a risk, runs that are less probable than `counts` need no plan. With `counts=0`, every run does.
    """

    _list_states = Pinned(list_states)
    _induce = Pinned(induce)
    _follow = Pinned(follow)
    _forget_actions = Pinned(forget_actions)

    def __init__(self, router: Router, times: int, counts: float) -> None:
        self._router = router
        self._counts = float(counts)
        self._is_safe = counts == 0
        self._tables = CellTables.of(router.graph, times)
        self._trace = Trace.empty(self._tables)
        self._states = np.empty(len(self._tables.value), STATE)
        self._ways: dict[int, _Ways] = {}
        self.work = 0
        """In backups of a state, roughly."""

    def add(self, footprint: Footprint) -> None:
        _add(self._tables.weight, footprint.cells, footprint.mass, 1.0)

    def remove(self, footprint: Footprint) -> None:
        """Where all must be safe, it also removes whatever shares a cell with the footprint.

        Subtracting would leave rounding errors, and at the prices of a safe search those would be walls.
        """
        if self._is_safe:
            _clear(self._tables.weight, footprint.cells)
        else:
            _add(self._tables.weight, footprint.cells, footprint.mass, -1.0)

    def conflicts(self, footprint: Footprint) -> float:
        """The expected number, with those in the table. It is 0 only if none is possible."""
        return _met(self._tables.weight, footprint.cells, footprint.mass)

    def meetings(self, footprint: Footprint, others: Sequence[Footprint]) -> FloatArray:
        """The expected conflicts with each of the others."""
        scratch = self._tables.mass
        _add(scratch, footprint.cells, footprint.mass, 1.0)
        found = np.array([_met(scratch, other.cells, other.mass) for other in others])
        _clear(scratch, footprint.cells)
        return found

    def all_conflicts(self, footprints: Sequence[Footprint]) -> float:
        """Those among these, with their leaks. It is worked out afresh, by additions alone."""
        scratch = self._tables.mass
        total = 0.0
        for footprint in footprints:
            total += _met(scratch, footprint.cells, footprint.mass) + footprint.leak
            _add(scratch, footprint.cells, footprint.mass, 1.0)
        for footprint in footprints:
            _clear(scratch, footprint.cells)
        return total

    def _ways_of(self, agent: int) -> _Ways:
        if agent not in self._ways:
            graph = self._router.graph
            start = self._router.starts[agent]
            goal = self._router.goals[agent]
            steps_there = dijkstra(graph.fastest, indices=start, unweighted=True)
            steps_on = priced_cost_to_go(graph, goal, np.ones(graph.outcomes.intended.size)).value
            durations = self._tables.moves["longest" if self._is_safe else "mean"].ravel().astype(float)
            time_home = np.minimum(priced_cost_to_go(graph, goal, durations).value, self._tables.times)
            self._ways[agent] = _Ways(steps_there + steps_on - steps_on[start], time_home.astype(np.int32))
        return self._ways[agent]

    def choices(self, agent: int, now: Footprint, detour: int, deadline: int, yields: bool) -> Choices:
        """The states within a `detour`, or on its way as it is `now`, from which it is home by the deadline.

        If it `yields`, it may not meet those who are in the table at present, whatever the price.
        """
        tables = self._tables
        ways = self._ways_of(agent)
        start = self._router.starts[agent]
        deadline = min(max(deadline, int(ways.time_home[start])), tables.times - 2 * tables.longest - 1)
        is_inside = ways.detour <= detour
        places = now.cells // tables.times
        is_inside[places[places < len(is_inside)]] = True
        is_inside &= ways.time_home <= deadline
        latest = np.where(is_inside, deadline - ways.time_home, OUTSIDE).astype(np.int32)
        band = Band(start, self._router.goals[agent], np.flatnonzero(is_inside), latest, yields)
        count = self._list_states(tables, band, self._states)
        self.work += _LISTING_WORK * count + _CALL_WORK
        return Choices(agent, band, self._states[:count].copy())

    def respond(self, choices: Choices, price: float) -> Footprint:
        """The policy of the least cost + `price` × expected conflicts."""
        agent, band, states = choices
        alone = self._router.free(agent)
        terms = Terms(float(price), alone.value, alone.action)
        settles = self._induce(self._tables, band, states, terms)
        footprint = self._followed(agent, settles, alone.action)
        self._forget_actions(self._tables, states)
        self.work += len(states) + len(footprint.cells) + _CALL_WORK
        return footprint

    def _followed(self, agent: int, settles: int, usual: IntArray) -> Footprint:
        start = self._router.starts[agent]
        negligible = 0.0 if self._is_safe else _NEGLIGIBLE
        trip = Trip(start, self._router.goals[agent], settles, usual, negligible, self._counts)
        trace = self._trace
        self._follow(self._tables, trip, trace)
        totals = trace.totals[0]
        return Footprint(
            cells=trace.cells[: totals["cells"]].copy(),
            mass=trace.mass[: totals["cells"]].copy(),
            usual=usual,
            exception_cells=trace.exception_cells[: totals["exceptions"]].copy(),
            exception_actions=trace.exception_actions[: totals["exceptions"]].copy(),
            cost=float(totals["cost"]),
            leak=float(totals["leak"]),
            end=int(totals["end"]),
        )

    def footprint(self, agent: int, policy: Policy) -> Footprint:
        """The policy's exceptions must end before the tables do."""
        times = policy.keys >> TIME_SHIFT
        vertices = policy.keys & PLACE_MASK
        cells = vertices * self._tables.times + times
        leaves_home = (vertices == self._router.goals[agent]) & (policy.actions != WAIT)
        settles = int(times[leaves_home].max(initial=-1)) + 1
        self._tables.action[cells] = policy.actions
        footprint = self._followed(agent, settles, np.ascontiguousarray(policy.stationary, np.int16))
        self._tables.action[cells] = USUAL
        return footprint

    def policy(self, footprint: Footprint) -> Policy:
        vertices, times = np.divmod(footprint.exception_cells.astype(np.int64), self._tables.times)
        keys = times << TIME_SHIFT | vertices
        order = keys.argsort(kind="stable")
        return Policy(footprint.usual, keys[order], footprint.exception_actions[order].astype(np.int16))
