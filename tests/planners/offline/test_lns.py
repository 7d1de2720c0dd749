from contextlib import suppress
from itertools import count

import numpy as np
import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, preset
from ndmapf_env.compiled.clock import clock
from ndmapf_env.generators import empty_map, random_map, warehouse_map
from planners import DeltaPolicyCBS, Independent, PlanningFailed, PolicyLNS, validate
from planners.bounds import RiskLimit
from planners.budget import Budget, OutOfBudget
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.lns.penalty_method import PenaltySearch
from planners.offline.lns.safe import SafeSearch
from tests.support import figure_of_eight, play, random_graph, random_grid

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("risk", [0.0, 0.01])
@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 5, 5, 4),
        lambda s: random_grid(s, 5, 5, 3, turns=True),
        lambda s: random_graph(s, 10, 3, turns=s % 2, extra=6),
    ],
)
def test_every_claim_passes_the_validator(make, risk):
    compared = 0
    for instance in map(make, range(20)):
        try:
            solution = PolicyLNS(0.5, risk, iterations=15).plan(instance)
        except PlanningFailed:
            continue
        check = validate(instance, solution)
        assert check.confirms(solution)
        assert max(check.collision_bound, solution.collision_bound) <= risk
        assert solution.lower_bound >= Independent().plan(instance).expected_cost - 1e-8
        with suppress(PlanningFailed):
            safe = DeltaPolicyCBS(0.2, iterations=15, nodes=100).plan(instance)
            assert solution.lower_bound <= validate(instance, safe).expected_cost + 1e-8
            compared += 1
    assert compared >= 5


@pytest.mark.parametrize(
    "sampler",
    [
        InstanceSampler(random_map(16, 16), 30, Delay(0.2)),
        InstanceSampler(warehouse_map(4, 6, 10, 4), 12, Delay(0.2)),
    ],
    ids=["crowded", "long trips"],
)
def test_iterations_improve_safely_and_repeat(sampler):
    instance = sampler(0)
    first, better, again = (PolicyLNS(iterations=count, seed=3).plan(instance) for count in (0, 40, 40))
    assert better.expected_cost == again.expected_cost < first.expected_cost
    assert better.safe
    assert validate(instance, better).confirms(better)


def test_it_solves_a_swap_that_no_order_of_the_agents_does():
    instance = Instance.on_grid([".....", "@@.@@"], [(0, 0), (0, 4)], [(0, 4), (0, 0)], Delay(0.5))
    assert (
        PolicyLNS(iterations=5).plan(instance).expected_cost
        >= DeltaPolicyCBS().plan(instance).expected_cost - 1e-9
    )


def test_it_proves_a_swap_in_a_corridor_infeasible():
    with pytest.raises(PlanningFailed, match="infeasible"):
        PolicyLNS(iterations=5).plan(Instance.on_grid(["...."], [(0, 0), (0, 3)], [(0, 3), (0, 0)]))


def test_simulated_collisions_and_costs_keep_to_the_promise():
    instance = preset("grid-turns", "test")(0)
    solution = PolicyLNS(risk=0.2, iterations=20).plan(instance)
    results = [play(solution, instance, seed, stop_at_goals=False, max_cycles=40) for seed in range(400)]
    assert 0 < np.mean([result["collisions"] > 0 for result in results]) <= solution.collision_bound + 0.05
    assert np.mean([result["cost"] for result in results]) == pytest.approx(solution.expected_cost, rel=0.02)


def test_risk_buys_cost_under_delays():
    instance = InstanceSampler(empty_map(6, 6), 9, Delay(0.1))(1)
    safe, risky = (PolicyLNS(risk=risk, iterations=100).plan(instance) for risk in (0, 0.3))
    assert risky.expected_cost < safe.expected_cost
    assert 0 < risky.collision_bound <= 0.3
    assert not risky.optimal


@pytest.mark.parametrize("p", [0, 0.2])
@pytest.mark.parametrize(
    "planner",
    [DeltaPolicyCBS(0.5), DeltaPolicyCBS(0.5, prune=1e-3), PolicyLNS(0.5), PolicyLNS(0.5, risk=1e-3)],
    ids=["dpcbs", "pruned", "lns", "risky"],
)
def test_a_long_way_round_to_a_side_pocket_is_found(planner, p):
    instance = Instance.on_grid(["........", "@.@@@@@@"], [(0, 6), (0, 7)], [(0, 7), (0, 6)], Delay(p))
    solution = planner.plan(instance)
    assert validate(instance, solution).confirms(solution)
    assert p > 0 or (solution.expected_cost, solution.optimal) == (13 + 13, True)


def test_a_long_edge_can_hold_an_agent_where_there_is_no_classical_plan():
    instance = figure_of_eight()
    for planner in (DeltaPolicyCBS(5), PolicyLNS(iterations=5)):
        assert validate(instance, planner.plan(instance)).safe


def test_a_risk_is_infeasible_only_where_luck_cannot_help():
    with pytest.raises(PlanningFailed, match="infeasible"):
        PolicyLNS(5, risk=0.1).plan(Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], Delay(0.2)))


def test_hundreds_of_widely_spread_agents_get_a_solution_at_once():
    instance = InstanceSampler(random_map(32, 32), 300, Delay(0.2, extra=(1, 3)))(0)
    for planner in (PolicyLNS(iterations=0), PolicyLNS(iterations=1, risk=1e-3), DeltaPolicyCBS(2)):
        solution = planner.plan(instance)
        assert solution.collision_bound <= getattr(planner, "risk", 0)
        assert validate(instance, solution).confirms(solution)


@pytest.mark.parametrize("failure", [0, 0.01])
def test_long_moves_keep_to_the_time_limit(failure):
    cells = [(row, col) for row in range(8) for col in range(8)]
    pairs = [(a, b) for a in cells for b in cells if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1]
    edges = [(a, b, [(0.9 - failure, b, 3000), (0.1, b, 9000), (failure, a, 3000)]) for a, b in pairs]
    instance = Instance.on_graph(edges, [(0, 0), (7, 7), (0, 7)], [(7, 7), (0, 0), (7, 0)])
    for planner in (
        PolicyLNS(0.5, risk=0.01),
        PolicyLNS(0.5),
        DeltaPolicyCBS(0.5),
        DeltaPolicyCBS(0.5, plain=True),
    ):
        began = clock()
        with suppress(PlanningFailed):
            planner.plan(instance)
        assert clock() - began < 4  # Unchecked, one call of a kernel takes minutes here.


@pytest.mark.parametrize("risk", [0.0, 0.01])
def test_a_search_goes_on_after_its_phase_has_ended_in_mid_iteration(risk, monkeypatch):
    instance = InstanceSampler(empty_map(4, 4), 6, Delay(0.2))(0)
    low_level = LowLevelSolver(instance, Budget.unlimited())
    search = PenaltySearch(low_level, RiskLimit(risk), 0) if risk else SafeSearch(low_level, 0)
    search.construct(100) if risk else search.construct()
    checks = count()

    def out_of_time(*_):
        if next(checks) == 5:
            raise OutOfBudget("time")

    monkeypatch.setattr(low_level.budget, "check", out_of_time)
    with pytest.raises(OutOfBudget):
        search.improve(100)
    search.improve(20)
    best = search.best()
    assert search.iterations == 20
    assert len(best.policies) == 6
    assert best.collision_bound <= risk
