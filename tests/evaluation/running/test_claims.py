"""A table shows a claim only if it holds for the episodes that were played."""

from dataclasses import replace

import numpy as np
import pytest

from evaluation import compare
from evaluation.running.claims import without_contradictions
from evaluation.running.play import OUTCOME
from ndmapf_env import Delay, Instance
from planners import DeltaPolicyCBS, Independent, KRobustCBS, PolicyLNS, validate

pytestmark = pytest.mark.slow

ROWS = ["@@.@@", "@@.@@", ".....", "@@.@@", "@@.@@"]


def crossing(dynamics):
    return Instance.on_grid(ROWS, [(2, 0), (0, 2)], [(2, 4), (4, 2)], dynamics)


class Returns:
    """A method whose `plan` returns the given solution, and which follows `played`."""

    def __init__(self, solution, played=None):
        self.solution = solution
        self.played = played or solution

    def plan(self, instance):
        return self.solution

    def act(self, obs):
        return self.played.act(obs)


def run(methods, instance, episodes=20):
    return compare(methods, [instance], episodes, progress=False)


@pytest.mark.parametrize("planner", [DeltaPolicyCBS(), KRobustCBS(2)])
def test_a_solution_for_shorter_delays_is_not_safe_even_if_no_episode_collides(planner):
    results = run({"m": Returns(planner.plan(crossing(Delay(0.1))))}, crossing(Delay(1e-6, extra=(1, 9))))
    assert results.summary().loc["m", ["collided", "safe", "optimal"]].tolist() == [0, 0, 0]
    assert "planned for another instance" in results.to_markdown()


def test_a_solution_for_rarer_delays_stays_safe_with_its_true_cost_but_is_not_optimal():
    solution, world = DeltaPolicyCBS().plan(crossing(Delay(0.1))), crossing(Delay(0.5))
    job = run({"m": Returns(solution)}, world).jobs.iloc[0]
    assert job[["safe", "optimal"]].tolist() == [True, False]
    assert job["expected_cost"] == pytest.approx(validate(world, solution).expected_cost)
    assert np.isnan(job["lower_bound"])


def test_a_solution_for_other_dynamics_is_shown_with_its_true_risk():
    solution, world = DeltaPolicyCBS().plan(crossing(Delay(0.1))), crossing(Delay(0.1, extra=(1, 4)))
    job = run({"m": Returns(solution)}, world).jobs.iloc[0]
    # The agents can meet only once, so the expected number of conflicts is the probability of a collision.
    assert job["collision_bound"] == pytest.approx(validate(world, solution).collision_range()[0])
    assert not job["safe"]


def test_the_bound_for_another_instance_stays_out_of_the_regret_of_others():
    planner = DeltaPolicyCBS()
    planner.plan = lambda _: DeltaPolicyCBS.plan(planner, crossing(Delay(0.9)))
    results = run({"wrong": planner, "pibt": "pibt"}, crossing(Delay(0.1)))
    assert results.episodes["bound"].unique() == pytest.approx([2 * 4 * 1.1])


def test_a_wrapper_keeps_the_claims_only_if_it_follows_the_solution():
    instance = crossing(Delay(0.3))
    solution = DeltaPolicyCBS().plan(instance)
    methods = {"follows": Returns(solution), "strays": Returns(solution, Independent().plan(instance))}
    summary = run(methods, instance).summary()
    assert summary[["safe", "optimal"]].to_numpy().tolist() == [[1, 1], [0, 0]]


def test_a_false_claim_of_safety_is_replaced_by_the_true_risk():
    instance = crossing(Delay(1e-3))
    risky = PolicyLNS(iterations=5, risk=0.01).plan(instance)
    job = run({"m": Returns(replace(risky, collision_bound=0.0))}, instance, 1).jobs.iloc[0]
    assert 0 < job["collision_bound"] <= risky.collision_bound
    assert not job["optimal"]


def test_a_claim_of_optimality_falls_to_a_cheaper_safe_solution():
    instance = crossing(Delay(0.3))
    slow = KRobustCBS(4).plan(instance)
    boastful = replace(slow, lower_bound=slow.expected_cost)
    summary = run({"boastful": Returns(boastful), "dpcbs": "dpcbs"}, instance).summary()
    assert summary[["safe", "optimal"]].to_numpy().tolist() == [[1, 0], [1, 1]]


def test_a_stored_claim_of_safety_falls_to_a_collision():
    claims = {"expected_cost": 9.0, "lower_bound": 9.0, "collision_bound": 0.0, "optimal": True}
    [kept] = without_contradictions([(claims, np.ones((1, len(OUTCOME))))])
    assert list(kept) == ["withheld"]


def test_a_lower_bound_above_the_cost_of_a_safe_solution_raises():
    solution = DeltaPolicyCBS().plan(crossing(Delay(0.3)))
    with pytest.raises(ValueError, match="above the cost"):
        replace(solution, lower_bound=solution.expected_cost + 1e-5)
    assert replace(solution, lower_bound=99.0, collision_bound=0.1).lower_bound == solution.expected_cost


def test_a_method_without_claims_has_no_share_of_safe_solutions_but_a_planner_that_failed_has():
    swap = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])
    summary = run({"pibt": "pibt", "dpcbs": "dpcbs"}, swap, 1).summary()
    assert summary.loc["pibt", ["safe", "optimal"]].isna().all()
    assert summary.loc["dpcbs", ["safe", "optimal"]].tolist() == [0, 0]
