"""An agent's best response to the other agents' presence, with a penalty for each expected conflict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import dijkstra

from ndmapf_env.arrays import FloatArray, IntArray, Records, unsigned
from ndmapf_env.compiled.jit import Pinned, kernel
from ndmapf_env.model.costs import weighted_cost_to_go
from ndmapf_env.model.graph import WAIT
from planners.bounds import Risk
from planners.lowlevel.band.induction import Objective, forget_actions, induce
from planners.lowlevel.band.propagation import PropagationTask, Trace, propagate
from planners.lowlevel.band.states import OUTSIDE, STATE, TRAP, Band, list_states
from planners.lowlevel.band.tables import USUAL, CellTables
from planners.lowlevel.solver import LowLevelSolver
from planners.policy import PLACE_MASK, TIME_SHIFT, Policy

_NEGLIGIBLE = 1e-20  # With a risk, less mass than this changes no digit of a cost.
_PLANNED_SHARE = 0.75  # of the times, where runs can go on for ever. In the rest the late ones end.
_LISTING_WORK = 4  # Listing a state takes as long as backing up this many.
_CALL_WORK = 1500  # The Python overhead of a response takes as long as this many.


@dataclass(eq=False, slots=True)
class DenseRoute:
    """A policy with its presence, by cells. Once at its goal, the agent is present until the tables end."""

    cells: IntArray
    mass: FloatArray
    usual: IntArray  # (vertex,): the stationary policy
    exception_cells: IntArray
    exception_actions: IntArray
    cost: float
    tail_mass: float  # the mass that was not followed to the end
    end: int  # the last time at which a run that counts is under way


class StateSpace(NamedTuple):
    """The states and actions that one agent may use."""

    agent: int
    band: Band
    states: Records


class _Distances(NamedTuple):
    """One agent's distances, by vertex."""

    detour: FloatArray  # the steps that going by there adds to its shortest path
    time_to_goal: IntArray  # that a run from there must be given
    outside: IntArray  # OUTSIDE or TRAP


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


@kernel
def _most_met(weight: FloatArray, cells: IntArray, mass: FloatArray) -> float:
    most = 0.0
    for at, cell in enumerate(cells):
        most = max(most, weight[unsigned(cell)] * mass[at])
    return most


class BestResponseSolver:
    """The `BestResponses` of the dense tables.

    With a risk, runs that are less probable than `min_mass` need no plan. With `min_mass=0`, every run does.
    """

    _list_states = Pinned(list_states)
    _induce = Pinned(induce)
    _propagate = Pinned(propagate)
    _forget_actions = Pinned(forget_actions)

    def __init__(self, low_level: LowLevelSolver, times: int, min_mass: float) -> None:
        self._low_level = low_level
        self._min_mass = float(min_mass)
        self._is_safe = min_mass == 0
        self._tables = CellTables.of(low_level.graph, times, low_level.vanishes)
        self._latest_deadline = times - 2 * self._tables.longest - 1
        if not low_level.graph.moves_always_succeed:
            self._latest_deadline = min(self._latest_deadline, int(_PLANNED_SHARE * times))
        self._trace = Trace.empty(self._tables)
        self._states = np.empty(len(self._tables.value), STATE)
        self._staying = np.zeros(len(self._trace.stayed))
        self._settles = np.zeros(len(self._staying), np.int64)
        self._distances: dict[int, _Distances] = {}
        self.work = 0
        """In backups of a state, roughly."""

    def add(self, dense_route: DenseRoute) -> None:
        _add(self._tables.weight, dense_route.cells, dense_route.mass, 1.0)

    def remove(self, dense_route: DenseRoute) -> None:
        """Remove a route from the table.

        Where all must be safe, this also removes whatever shares a cell with it.

        Subtracting would leave rounding errors, and at the penalties of a safe search those would be walls.
        """
        if self._is_safe:
            _clear(self._tables.weight, dense_route.cells)
        else:
            _add(self._tables.weight, dense_route.cells, dense_route.mass, -1.0)

    def conflicts(self, dense_route: DenseRoute) -> float:
        """Return the expected number of conflicts with the routes in the table.

        It is 0 only if none is possible.
        """
        return _met(self._tables.weight, dense_route.cells, dense_route.mass)

    def likeliest_conflict(self, dense_route: DenseRoute) -> float:
        return _most_met(self._tables.weight, dense_route.cells, dense_route.mass)

    def soft_conflicts(self, dense_route: DenseRoute, others: Sequence[DenseRoute]) -> FloatArray:
        """Return the expected conflicts with each of the others."""
        scratch = self._tables.mass
        _add(scratch, dense_route.cells, dense_route.mass, 1.0)
        found = np.array([_met(scratch, other.cells, other.mass) for other in others])
        _clear(scratch, dense_route.cells)
        return found

    def risk(self, dense_routes: Sequence[DenseRoute]) -> Risk:
        scratch = self._tables.mass
        total = likeliest = 0.0
        for dense_route in dense_routes:
            total += _met(scratch, dense_route.cells, dense_route.mass) + dense_route.tail_mass
            likeliest = max(likeliest, _most_met(scratch, dense_route.cells, dense_route.mass))
            _add(scratch, dense_route.cells, dense_route.mass, 1.0)
        for dense_route in dense_routes:
            _clear(scratch, dense_route.cells)
        return Risk(total, likeliest + sum(dense_route.tail_mass for dense_route in dense_routes))

    def _distances_of(self, agent: int) -> _Distances:
        if agent not in self._distances:
            graph = self._low_level.graph
            start = self._low_level.starts[agent]
            goal = self._low_level.goals[agent]
            steps_there = dijkstra(graph.fastest, indices=start, unweighted=True)
            steps_on = weighted_cost_to_go(graph, goal, np.ones(graph.outcomes.intended.size)).value
            time_to_goal = self._low_level.unconstrained(agent).value
            outside = np.where(np.isinf(time_to_goal), TRAP, OUTSIDE)
            if self._is_safe:
                longest = self._tables.moves["longest"].ravel().astype(float)
                time_to_goal = weighted_cost_to_go(graph, goal, longest).value
            self._distances[agent] = _Distances(
                steps_there + steps_on - steps_on[start],
                np.minimum(time_to_goal, self._tables.times).astype(np.int32),
                outside.astype(np.int8),
            )
        return self._distances[agent]

    def state_space(
        self, agent: int, now: DenseRoute, detour: int, deadline: int, yields: bool
    ) -> StateSpace:
        """Return the states within a `detour`, or on the route `now`, that let the agent meet the deadline.

        If it `yields`, it may not meet those who are in the table at present, whatever the penalty.
        """
        tables = self._tables
        distances = self._distances_of(agent)
        start, goal = self._low_level.starts[agent], self._low_level.goals[agent]
        deadline = min(max(deadline, int(distances.time_to_goal[start])), self._latest_deadline)
        is_inside = distances.detour <= detour
        places = now.cells // tables.times
        is_inside[self._low_level.graph.states_at[places[places < len(is_inside)]]] = True
        is_inside[self._low_level.graph.states_at[goal]] = True
        is_inside &= distances.time_to_goal <= deadline
        latest = np.where(is_inside, deadline - distances.time_to_goal, distances.outside).astype(np.int32)
        band = Band(start, goal, np.flatnonzero(is_inside), latest, yields)
        count = self._list_states(tables, band, self._states)
        self.work += _LISTING_WORK * count + _CALL_WORK
        return StateSpace(agent, band, self._states[:count].copy())

    def respond(self, state_space: StateSpace, penalty: float) -> DenseRoute:
        """Return the policy of the least cost + `penalty` × expected conflicts."""
        agent, band, states = state_space
        alone = self._low_level.unconstrained(agent)
        objective = Objective(float(penalty), alone.value, alone.action, self._settles, self._staying)
        self._induce(self._tables, band, states, objective)
        dense_route = self._propagated(agent, alone.action)
        self._forget_actions(self._tables, states)
        self.work += len(states) + len(dense_route.cells) + _CALL_WORK
        return dense_route

    def _propagated(self, agent: int, usual: IntArray) -> DenseRoute:
        start = self._low_level.starts[agent]
        negligible = 0.0 if self._is_safe else _NEGLIGIBLE
        to_go = self._low_level.unconstrained(agent).value
        task = PropagationTask(
            start, self._low_level.goals[agent], self._settles, usual, to_go, negligible, self._min_mass
        )
        trace = self._trace
        self._propagate(self._tables, task, trace)
        totals = trace.totals[0]
        return DenseRoute(
            cells=trace.cells[: totals["cells"]].copy(),
            mass=trace.mass[: totals["cells"]].copy(),
            usual=usual,
            exception_cells=trace.exception_cells[: totals["exceptions"]].copy(),
            exception_actions=trace.exception_actions[: totals["exceptions"]].copy(),
            cost=float(totals["cost"]),
            tail_mass=float(totals["tail_mass"]),
            end=int(totals["end"]),
        )

    def response_of(self, agent: int, policy: Policy) -> DenseRoute:
        """Return the dense route of a policy, whose runs must end before the tables do."""
        times = policy.keys >> TIME_SHIFT
        vertices = policy.keys & PLACE_MASK
        cells = vertices * self._tables.times + times
        leaves_goal = (self._tables.place_of[vertices] == self._low_level.goals[agent]) & (
            policy.actions != WAIT
        )
        self._settles[:] = times[leaves_goal].max(initial=-1) + 1
        self._tables.action[cells] = policy.actions
        dense_route = self._propagated(agent, np.ascontiguousarray(policy.stationary, np.int16))
        self._tables.action[cells] = USUAL
        return dense_route

    def policy(self, dense_route: DenseRoute) -> Policy:
        vertices, times = np.divmod(dense_route.exception_cells.astype(np.int64), self._tables.times)
        keys = times << TIME_SHIFT | vertices
        order = keys.argsort(kind="stable")
        return Policy(dense_route.usual, keys[order], dense_route.exception_actions[order].astype(np.int16))
