import numpy as np
import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, preset
from ndmapf_env.generators import empty_map, random_map, warehouse_map
from planners import DeltaPolicyCBS, Independent, PlanningFailed, PolicyLNS, validate
from tests.support import play, random_graph, random_grid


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
    found = 0
    for instance in map(make, range(20)):
        try:
            solution = PolicyLNS(0.5, risk, iterations=15).plan(instance)
        except PlanningFailed:
            continue
        check = validate(instance, solution)
        assert check.disputes(solution) == [] and max(check.collision_bound, solution.collision_bound) <= risk
        assert (
            Independent().plan(instance).expected_cost - 1e-8
            <= solution.lower_bound
            <= solution.expected_cost
        )
        found += 1
    assert found >= 10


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
    assert better.safe and validate(instance, better).disputes(better) == []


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
    assert risky.expected_cost < safe.expected_cost and 0 < risky.collision_bound <= 0.3 and not risky.optimal
