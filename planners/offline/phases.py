"""What DeltaPolicyCBS and PolicyLNS do, in order. They differ in how they share the time."""

import math
from collections.abc import Callable
from typing import NamedTuple

from planners.budget import ITERATIONS, MEMORY, PROOF, TIME
from planners.errors import ALLOW_A_RISK, ALLOW_MORE_RISK, timeout
from planners.offline.portfolio import Portfolio
from planners.solution import Solution


class Phase(NamedTuple):
    """One phase of a planner.

    Its share is of the remaining time. It may end sooner, and a share of 0 skips it.
    """

    run: Callable[[Portfolio], None]
    applies: Callable[[Portfolio], bool]
    lns_share: float
    dpcbs_share: float
    small_dpcbs_share: float  # where the tree may well finish, and should not have to wait

    def share(self, portfolio: Portfolio) -> float:
        if not portfolio.proves:
            return self.lns_share
        may_finish = portfolio.is_small() and not portfolio.takes_a_risk()
        return self.small_dpcbs_share if may_finish else self.dpcbs_share


def _may_have_no_solution(portfolio: Portfolio) -> bool:
    """Return whether the tree should have the time, since it alone can prove that there is no solution."""
    return portfolio.has_few_agents() and portfolio.may_have_no_solution()


def _may_have_an_easy_proof(portfolio: Portfolio) -> bool:
    return portfolio.has_few_agents() and not portfolio.takes_a_risk()


def _should_have_a_solution(portfolio: Portfolio) -> bool:
    return not _may_have_no_solution(portfolio)


def _can_improve(portfolio: Portfolio) -> bool:
    return portfolio.is_solved() and portfolio.iterations > 0


def _only_the_plan_can_improve(portfolio: Portfolio) -> bool:
    return _can_improve(portfolio) and not portfolio.policies_can_improve()


def _policies_can_improve(portfolio: Portfolio) -> bool:
    return _can_improve(portfolio) and portfolio.policies_can_improve()


def _wants_a_proof(portfolio: Portfolio) -> bool:
    return portfolio.proves or (_can_improve(portfolio) and portfolio.is_small())


# fmt: off
PHASES = (
    #     What                             When                        LNS   DPCBS  small
    Phase(Portfolio.try_an_easy_proof,     _may_have_an_easy_proof,    0,    0.25,  0.25),
    Phase(Portfolio.find_a_first_solution, _may_have_no_solution,      1,    0.1,   0.1),
    Phase(Portfolio.find_a_first_solution, _should_have_a_solution,    1,    1,     0.7),
    Phase(Portfolio.warn_if_unsolved,      _wants_a_proof,             0,    1,     1),
    Phase(Portfolio.search_joint_states,   _can_improve,               0.7,  0.9,   0.9),
    Phase(Portfolio.improve_the_plan,      _only_the_plan_can_improve, 1,    0.9,   0.9),
    Phase(Portfolio.improve_the_plan,      _policies_can_improve,      0.3,  0.3,   0.02),
    Phase(Portfolio.improve_until_stuck,   _policies_can_improve,      0.6,  0.8,   0.04),
    Phase(Portfolio.search_the_tree,       _wants_a_proof,             0.5,  1,     1),
    Phase(Portfolio.improve_the_policies,  _policies_can_improve,      1,    0,     0),
)
# fmt: on


def _what_stopped(portfolio: Portfolio, limits_met: list[str]) -> str:
    if portfolio.is_finished():
        return PROOF
    if MEMORY in (limits_met[-1:] if portfolio.is_solved() else limits_met):
        return MEMORY
    has_a_clock = portfolio.low_level.budget.left < math.inf
    return TIME if TIME in limits_met or (has_a_clock and portfolio.nodes == math.inf) else ITERATIONS


def _advice(portfolio: Portfolio) -> str:
    """Return what to do about a failure, if raising the limit is unlikely to help."""
    if portfolio.may_have_no_solution():
        return ALLOW_A_RISK
    has_searched = portfolio.turns > 1
    return ALLOW_MORE_RISK if portfolio.low_level.graph.has_wrong_turns and has_searched else ""


def solve(portfolio: Portfolio) -> Solution:
    low_level = portfolio.low_level
    for phase in PHASES:
        share = phase.share(portfolio)
        if share and not portfolio.is_finished() and phase.applies(portfolio):
            with low_level.within(share * low_level.budget.left):
                phase.run(portfolio)
    stopped_by = _what_stopped(portfolio, low_level.budget.limits_met)
    if not portfolio.is_solved():
        raise timeout(stopped_by, "a solution", portfolio.tree.bound, portfolio.work_done, _advice(portfolio))
    best = portfolio.best()
    return Solution(
        instance=low_level.instance,
        policies=best.policies,
        expected_cost=best.cost,
        lower_bound=portfolio.bound,
        collision_bound=best.collision_bound,
        nodes=portfolio.work_done,
        stopped_by=stopped_by,
    )
