"""An algorithm portfolio: the searches that DeltaPolicyCBS and PolicyLNS run on one instance.

Each search continues from the best solution that any has found, the *incumbent*. Scheduling a classical plan,
prioritised planning and LNS lower its cost. CBS and joint A* raise a lower bound, and end the search once
that meets the cost.

Unlike DeltaPolicyCBS as published, this has a solution when it is stopped early. `phases.py` has the order
of the searches, and their shares of the time.
"""

import math
import warnings
from contextlib import suppress

from planners.bounds import RiskLimit
from planners.budget import Budget, OutOfBudget
from planners.classical.joint_astar import JointSearch
from planners.classical.schedule import Schedule, timed_policies
from planners.errors import ALLOW_A_RISK, NoSafeSolutionYet, infeasible
from planners.lowlevel.conflicts import collision_bound
from planners.lowlevel.reachability import is_provably_infeasible
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.candidate import NO_CANDIDATE, Candidate
from planners.offline.cbs.solver import CBSSolver
from planners.offline.lns.penalty_method import PenaltySearch
from planners.offline.lns.safe import SafeSearch
from planners.offline.scheduling import Scheduler

_ROUNDING = 1e-9
_SAME_COST = 2e-8  # The tree keeps nodes that cost up to half of this more than the best solution.
_CUT_OFF_MASS = 1e-12  # A higher collision bound is not just that of the runs that were cut off.
_FEW_AGENTS = 40  # With more, a proof is unlikely and even the root of the tree is slow.
_SMALL_TEAM = 20
_NARROW = 24  # steps: if no agent can be delayed by more in all, its policy has few enough states to search

_EASY_NODES = 2000
_EASY_PAUSE = 0.2  # of its phase. The rest is for a slow node to end in, because else the tree is lost.

# Looking for a first solution.
_TURN_NODES = 20
_TURN_ITERATIONS = 25  # of the penalty method, for each agent
_JOINT_SHARE = 0.5  # of the time, if there is no classical plan
_INFEASIBILITY_TURN = 3
_TURNS_BEFORE_THE_TREE = 20
# With a risk, where moves can turn wrong or fail, the safe searches rarely help. They get one turn.
_SAFE_TURN = 4
_SAFE_SHARE = 0.3
_TURNS_WITHOUT_A_CLOCK = 30

# An iteration on the classical plan is far faster than one on the policies, and a larger team needs more.
_MOST_PLAN_ITERATIONS = 50  # for each of the planner's; below that, one for each agent
_PLAN_ITERATIONS = 400  # for each agent, where another search follows
_PATIENCE = 30  # idle iterations on the policies, for each agent, before the tree gets its turn
_NODES_FOR_AN_ITERATION = 5


class Portfolio:
    """Holds the searches and the incumbent. `best` returns a whole solution even if the budget has run out.

    With `proves`, CBS runs to prove optimality, and ignores conflicts with a probability below `prune`. The
    other searches may use `prune` too, but only where moves can fail or turn wrong. `risk` applies only to
    those other searches.
    """

    def __init__(
        self,
        low_level: LowLevelSolver,
        *,
        proves: bool,
        seed: int = 0,
        risk: float = 0.0,
        prune: float = 0.0,
        iterations: float = math.inf,
        nodes: float | None = None,
    ) -> None:
        self.low_level = low_level
        self.proves = proves
        self.iterations = iterations
        self.nodes = _NODES_FOR_AN_ITERATION * iterations if nodes is None else nodes
        is_certain = low_level.graph.deterministic  # Any risk then means a certain collision.
        self._risk = 0.0 if is_certain and risk < 1 else risk
        self._prune = prune
        self._limit = RiskLimit(self._risk)
        if prune and not low_level.graph.moves_always_succeed:
            self._limit = RiskLimit(prune, per_conflict=True)
        self._must_be_safe = not self._risk and (not prune or is_certain)
        self._seed = seed
        self.tree = CBSSolver(low_level, prune=prune)
        self._scheduler: Scheduler | None = None
        self._prioritised = SafeSearch(low_level, seed)
        self._penalty_search: PenaltySearch | None = None
        self._found = NO_CANDIDATE  # by the tree or the joint search
        self._joint_bound = 0.0
        self._has_warned = False
        self.turns = 0
        """How often the searches have looked for a first solution."""

    # What is known.

    @property
    def _schedule(self) -> Schedule | None:
        return self._scheduler.best if self._scheduler else None

    @property
    def cost(self) -> float:
        searches = [self._prioritised, self._penalty_search]
        costs = [search.best_cost for search in searches if search]
        return min(self._found.cost, self._schedule.expected_cost if self._schedule else math.inf, *costs)

    def best(self) -> Candidate:
        """Return the best solution. Among equals it is that of CBS, which does not depend on the clock."""
        if self._found.cost <= self.cost + _SAME_COST:
            return self._found
        for search in (self._penalty_search, self._prioritised):
            if search and search.best_cost == self.cost:
                return self._proven_safe(search.best())
        assert self._schedule is not None
        return self._proven_safe(Candidate.of_schedule(self._schedule))

    def _proven_safe(self, candidate: Candidate) -> Candidate:
        """Return the candidate, with a bound of 0 if its runs can go on for ever but never meet.

        The searches with a risk count every run that they cut off as a collision.
        """
        low_level = self.low_level
        may_be_safe = 0 < candidate.collision_bound < _CUT_OFF_MASS and self.has_few_agents()
        if may_be_safe and not low_level.graph.moves_always_succeed:
            trips = zip(candidate.policies, low_level.starts, low_level.goals)
            with suppress(OutOfBudget):
                routes = [low_level.tracer.trace(*trip, 0, Budget.unlimited()) for trip in trips]
                if collision_bound([route.presence for route in routes]) == 0:
                    return Candidate.of_routes(low_level.graph, routes)
        return candidate

    @property
    def bound(self) -> float:
        """No safe solution costs less."""
        return max(self.low_level.lower_bound(), self._joint_bound, self.tree.bound)

    @property
    def work_done(self) -> int:
        """The nodes that CBS has expanded with `proves`, and otherwise the iterations of LNS."""
        if self.proves:
            return self.tree.expanded
        searches = [self._scheduler, self._prioritised, self._penalty_search]
        return sum(search.iterations for search in searches if search)

    # Conditions for the phases.

    def is_solved(self) -> bool:
        return self.cost < math.inf

    def is_finished(self) -> bool:
        """Return whether nothing better can be found."""
        if self.tree.has_ended and not self._risk:
            return True
        if not self.is_solved():
            return False
        if self._risk:
            return self.cost <= self.low_level.lower_bound() + _ROUNDING
        # The tree would repeat the proof, but then always gives the same one of several optima.
        waits_for_the_tree = self.proves and self.has_few_agents() and not self._joint_bound
        return not waits_for_the_tree and self.cost <= self.bound + _ROUNDING

    def takes_a_risk(self) -> bool:
        """Return whether the searches other than CBS may give a solution that is not safe."""
        return self._limit.probability > 0

    def may_have_no_solution(self) -> bool:
        """Return whether it must be safe although moves can turn wrong or fail, which is often impossible."""
        return not self.takes_a_risk() and not self.low_level.graph.moves_always_succeed

    def has_few_agents(self) -> bool:
        return len(self.low_level.starts) <= _FEW_AGENTS

    def is_small(self) -> bool:
        """Return whether the general low level is quick here."""
        is_narrow = self._schedule is None or self._schedule.spread <= _NARROW
        return len(self.low_level.starts) <= _SMALL_TEAM and is_narrow

    def policies_can_improve(self) -> bool:
        return (
            self._schedule is None or self.is_small() or PenaltySearch.suits(self.low_level, self._schedule)
        )

    # The phases.

    def try_an_easy_proof(self) -> None:
        self._grow_tree(_EASY_NODES, seconds=_EASY_PAUSE * self.low_level.budget.left)

    def find_a_first_solution(self) -> None:
        """Alternate between the searches.

        In a narrow passage, prioritised planning can fail in every order, and only CBS may succeed.
        """
        turns = math.inf if self.low_level.budget.left < math.inf else _TURNS_WITHOUT_A_CLOCK
        if self.proves and self.may_have_no_solution():  # There a turn can take seconds.
            turns = min(_TURNS_BEFORE_THE_TREE, self.iterations)
        elif self.proves and self.has_few_agents() and not self.takes_a_risk():
            turns = _TURNS_BEFORE_THE_TREE
        while self.turns < turns and not self.is_solved() and not self.is_finished():
            self.turns += 1
            self._take_turn()
            if self.turns == _INFEASIBILITY_TURN and not self.is_solved() and self._is_provably_infeasible():
                raise infeasible()
            if not self.has_few_agents():  # Its turns may take all of the time.
                self.warn_if_unsolved()

    def warn_if_unsolved(self) -> None:
        if self.proves and self.may_have_no_solution() and not (self.is_solved() or self._has_warned):
            self._has_warned = True
            message = f"DeltaPolicyCBS has found no safe solution so far, and searches on. {ALLOW_A_RISK}"
            warnings.warn(message, NoSafeSolutionYet, stacklevel=5)

    def search_joint_states(self) -> None:
        """Run the joint search, if all moves are certain and the joint states are few."""
        low_level = self.low_level
        if (
            self._joint_bound
            or not low_level.graph.moves_always_succeed
            or not JointSearch.suits(low_level.problem())
        ):
            return
        search = JointSearch(low_level.problem())
        try:
            if plan := search.solve(low_level.budget):
                self._found = Candidate(timed_policies(low_level.problem(), plan), search.bound)
        finally:
            self._joint_bound = search.bound
        if search.bound == math.inf:
            self._none_is_safe()

    def improve_the_plan(self) -> None:
        """Run the path LNS. It is fast, but keeps each agent on one path."""
        if self._scheduler is None or self._schedule is None:
            return
        agents = len(self.low_level.starts)
        iterations = self.iterations * min(agents, _MOST_PLAN_ITERATIONS)
        if self.proves or self.policies_can_improve():
            iterations = min(iterations, _PLAN_ITERATIONS * agents)
        self._scheduler.improve(self.low_level.budget, iterations)

    def improve_the_policies(self, patience: float = math.inf) -> None:
        """Run LNS over policies, so that a delayed agent can take another path."""
        search = self._new_penalty_search() or self._safe_search()
        search.improve(self.iterations, patience)

    def improve_until_stuck(self) -> None:
        self.improve_the_policies(_PATIENCE * len(self.low_level.starts))

    def search_the_tree(self) -> None:
        if not self._risk:
            self._grow_tree(self.nodes)

    # Their parts.

    def _take_turn(self) -> None:
        low_level = self.low_level
        graph = low_level.graph
        if graph.moves_always_succeed or (graph.has_retries and self.takes_a_risk()):
            self._scheduler = self._scheduler or Scheduler(low_level.problem(), self._limit, self._seed)
            self._scheduler.search(low_level.budget)
            if self._scheduler.exhausted and low_level.problem().needs_a_plan:
                self._none_is_safe()
        has_no_plan = self._scheduler is None or self._scheduler.exhausted
        if has_no_plan and self.takes_a_risk():
            self._penalty_search = self._penalty_search or PenaltySearch(low_level, self._limit, self._seed)
            self._penalty_search.construct(_TURN_ITERATIONS * len(low_level.starts))
        if graph.moves_always_succeed or not self.takes_a_risk():
            self._try_the_safe_searches(has_no_plan)
        elif self.turns == _SAFE_TURN:
            with low_level.within(_SAFE_SHARE * low_level.budget.left):
                self._try_the_safe_searches(has_no_plan)

    def _try_the_safe_searches(self, has_no_plan: bool) -> None:
        low_level = self.low_level
        if not self.is_solved() and (has_no_plan or self.is_small()):
            self._prioritised.construct()
        if not self.is_solved() and has_no_plan:
            with low_level.within(_JOINT_SHARE * low_level.budget.left):
                self.search_joint_states()
        if not self.is_solved() and self.is_small() and not self.tree.has_ended:
            self._grow_tree(_TURN_NODES)

    def _none_is_safe(self) -> None:
        if self._must_be_safe:
            raise infeasible()

    def _is_provably_infeasible(self) -> bool:
        """Return whether a collision matters here, and all policies that reach the goals provably collide."""
        low_level = self.low_level
        may_surely_collide = self._risk == 1 or (self._prune and not self._must_be_safe)
        return not may_surely_collide and is_provably_infeasible(low_level.instance, low_level.budget)

    def _grow_tree(self, nodes: float, seconds: float = math.inf) -> None:
        if self.proves:
            nodes = min(nodes, self.nodes - self.tree.expanded)
        if nodes <= 0:
            return
        routes = self.tree.solve(nodes, seconds=seconds, incumbent=self.cost)
        if routes is not None:
            risk = collision_bound([route.presence for route in routes]) if self._prune else 0.0
            self._found = Candidate.of_routes(self.low_level.graph, routes, risk)
        elif self.tree.bound == math.inf and not self._risk:
            raise infeasible(ALLOW_A_RISK if self.may_have_no_solution() else "")

    def _new_penalty_search(self) -> PenaltySearch | None:
        """Return the penalty method if it applies. It continues from the best solution unless it has one."""
        if self._penalty_search and self._penalty_search.best_cost < math.inf:
            return self._penalty_search
        schedule = self._schedule
        if schedule is not None and PenaltySearch.suits(self.low_level, schedule):
            self._penalty_search = PenaltySearch(self.low_level, self._limit, self._seed, schedule)
        elif self.takes_a_risk():
            self._penalty_search = PenaltySearch(self.low_level, self._limit, self._seed, self.best())
        return self._penalty_search

    def _safe_search(self) -> SafeSearch:
        """Return the safe search for any graph, which continues from the best solution."""
        search = self._prioritised
        rivals = [self._found, search.best()]
        if self._schedule and self._schedule.expected_cost < search.best_cost:
            rivals.append(Candidate.of_schedule(self._schedule))
        safe = min(rivals, key=lambda rival: rival.cost)
        if safe.cost < search.best_cost:
            search.adopt([self.low_level.trace(agent, policy) for agent, policy in enumerate(safe.policies)])
        return search
