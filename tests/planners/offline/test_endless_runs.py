"""The offline planners with a risk, where moves can turn wrong or fail."""

import random
import warnings
from contextlib import suppress

import numpy as np
import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, Pause, WrongTurn, preset
from ndmapf_env.generators import empty_map, maze_map, random_map
from planners import DeltaPolicyCBS, PlanningFailed, PolicyLNS, validate
from planners.budget import Budget
from planners.classical.schedule import Schedule
from planners.lowlevel.band import tables
from planners.lowlevel.band.best_response import BestResponseSolver
from planners.lowlevel.responses import GeneralResponses
from planners.lowlevel.solver import LowLevelSolver
from planners.policy import Policy
from tests import slow_validator
from tests.planners.classical.test_classical_planning import first_plan
from tests.planners.offline.test_penalty_method import as_solution
from tests.support import play, random_graph, random_grid

pytestmark = pytest.mark.slow


def pausing(seed, agents=4):
    """A small, crowded grid with some kind of pause. Some agents start on their goals."""
    rng = random.Random(seed)
    rows = random_map(4, 4, 0.2, seed=seed)
    drawn = InstanceSampler(rows, agents)(seed)
    cells = rng.choice([None, drawn.starts + drawn.goals])
    pause = Pause(rng.choice([0.1, 0.4]), cells, steps=rng.choice([1, (1, 3)]))
    goals = list(drawn.goals)
    if drawn.starts[0] not in goals:
        goals[0] = drawn.starts[0]
    return Instance.on_grid(rows, drawn.starts, goals, rng.choice([pause, [pause, Delay(0.3)]]))


ENDLESS = {
    "pauses": pausing,
    "turns": lambda seed: random_grid(seed, 4, 4, 3, turns=True),
    "graphs": lambda seed: random_graph(seed, 9, 3, turns=True, extra=6),
}


@pytest.mark.parametrize("chance", [0.3, 0.01])
def test_a_schedule_with_retries_has_the_cost_and_conflicts_of_a_slow_count(chance):
    leaves_a_goal = 0
    for instance in map(pausing, range(25)):
        problem = LowLevelSolver(instance, Budget.unlimited()).problem()
        if (plan := first_plan(problem)) is None:
            continue
        schedule = Schedule(problem, plan, chance)
        slow = slow_validator.validate(instance, as_solution(instance, schedule.policies(), 0, 1))
        likeliest = max((conflict.probability for conflict in slow.conflicts), default=0)
        assert schedule.expected_cost == pytest.approx(slow.expected_cost, abs=1e-9)
        assert schedule.collision_bound == pytest.approx(slow.collision_bound, rel=1e-8, abs=1e-12)
        assert likeliest <= schedule.risk.likeliest * (1 + 1e-9)
        leaves_a_goal += (plan.origin == instance.goal_indices[plan.agent]).any()
    assert leaves_a_goal >= 5


@pytest.mark.parametrize("kind", ENDLESS)
def test_the_dense_tables_respond_as_well_as_the_general_low_level_and_count_alike(kind):
    hindered = 0
    for instance in map(ENDLESS[kind], range(20)):
        low_level = LowLevelSolver(instance, Budget.unlimited())
        dense, general = BestResponseSolver(low_level, 601, 1e-9), GeneralResponses(low_level)
        found = []
        for responses in (dense, general):
            mine, theirs = (
                responses.response_of(agent, Policy.always(low_level.unconstrained(agent).action))
                for agent in range(2)
            )
            responses.add(theirs)
            found.append(responses.respond(responses.state_space(0, mine, 99, 400, False), 16.0))
        traced = general.response_of(0, dense.policy(found[0]))
        assert found[0].cost == pytest.approx(traced.cost, abs=1e-8)
        assert dense.conflicts(found[0]) == pytest.approx(general.conflicts(traced), abs=1e-9)
        assert dense.likeliest_conflict(found[0]) == pytest.approx(
            general.likeliest_conflict(traced), abs=1e-9
        )
        ours, best = (one.cost + 16 * general.conflicts(one) for one in (traced, found[1]))
        assert ours <= best + 1e-4
        hindered += traced.cost > low_level.alone(0) + 1e-3
    assert hindered >= 3


@pytest.mark.parametrize("has_dense_tables", [True, False])
@pytest.mark.parametrize("kind", ENDLESS)
def test_a_risk_and_the_pruning_rule_hold_by_a_slow_count(kind, has_dense_tables, monkeypatch):
    if not has_dense_tables:
        monkeypatch.setattr(tables, "_MOST_CELLS", 0)
    planners = [
        PolicyLNS(0.5, risk=0.02, iterations=8),
        DeltaPolicyCBS(0.5, prune=0.01, iterations=8, nodes=0),
    ]
    solved = 0
    for instance in map(ENDLESS[kind], range(10 if has_dense_tables else 4)):
        for planner in planners:
            try:
                solution = planner.plan(instance)
            except PlanningFailed:
                continue
            slow = slow_validator.validate(instance, solution)
            assert solution.expected_cost == pytest.approx(slow.expected_cost, abs=1e-8)
            assert validate(instance, solution).confirms(solution)
            if planner is planners[0]:
                assert solution.collision_bound <= 0.02
            else:
                assert all(conflict.probability < 0.01 for conflict in slow.conflicts)
            solved += 1
    assert solved >= (10 if has_dense_tables else 4)


@pytest.mark.parametrize(
    "sampler",
    [
        InstanceSampler(maze_map(21, 21, 1, loops=0.4), 24, Pause(0.2)),
        InstanceSampler(random_map(16, 16, 0.2), 20, Pause(0.01, steps=(10, 20))),
        preset("grid-turns"),
        InstanceSampler(random_map(10, 10, 0.1), 4, WrongTurn(0.05)),
    ],
    ids=["failures", "pauses", "some turns", "turns everywhere"],
)
def test_both_planners_answer_and_pruning_is_cheaper(sampler):
    instance = sampler(0)
    risky = PolicyLNS(risk=1e-3, iterations=20).plan(instance)
    pruned = DeltaPolicyCBS(prune=1e-3, iterations=20, nodes=0).plan(instance)
    check = validate(instance, pruned)
    assert validate(instance, risky).confirms(risky)
    assert risky.collision_bound <= 1e-3
    assert check.confirms(pruned)
    assert max(conflict.probability for conflict in check.conflicts) < 1e-3
    assert pruned.expected_cost < risky.expected_cost


@pytest.mark.parametrize("limit", [1e-12, 1.0])
def test_the_ends_of_the_range_give_a_true_answer_or_none(limit):
    solved = 0
    for instance in map(ENDLESS["turns"], range(100, 106)):
        for planner in (
            PolicyLNS(0.1, limit, iterations=9),
            DeltaPolicyCBS(0.1, limit, iterations=9, nodes=0),
        ):
            with suppress(PlanningFailed):
                check = validate(instance, planner.plan(instance))
                assert all(conflict.probability <= limit for conflict in check.conflicts)
                solved += 1
    assert solved >= 2


def test_sampled_pauses_keep_to_the_promise():
    instance = InstanceSampler(empty_map(5, 5), 8, Pause(0.1, steps=(1, 4)))(0)
    solution = PolicyLNS(risk=0.3, iterations=40).plan(instance)
    results = [play(solution, instance, seed, stop_at_goals=False, max_cycles=50) for seed in range(300)]
    # two standard errors
    assert 0 < np.mean([result["collisions"] > 0 for result in results]) <= solution.collision_bound + 0.05
    assert np.mean([result["cost"] for result in results]) == pytest.approx(solution.expected_cost, rel=0.03)


@pytest.mark.parametrize("dynamics", [Pause(0.3), WrongTurn(0.1)])
@pytest.mark.parametrize("planner", [PolicyLNS(risk=0.01, iterations=3), DeltaPolicyCBS(prune=0.01, nodes=0)])
def test_agents_that_can_never_meet_are_safe_although_a_risk_is_allowed(planner, dynamics):
    instance = Instance.on_grid(["....", "@@@@", "...."], [(0, 0), (2, 0)], [(0, 3), (2, 3)], dynamics)
    assert planner.plan(instance).optimal


@pytest.mark.parametrize("agents", [8, 45])
@pytest.mark.parametrize("dynamics", [Pause(0.2), WrongTurn(0.1)])
def test_a_search_for_safety_names_the_ways_to_allow_a_risk_and_not_more_time(dynamics, agents):
    instance = InstanceSampler(empty_map(agents // 8 + 4, agents // 8 + 4), agents, dynamics)(0)
    advice = r"at all\. PolicyLNS\(risk=0.001\)"
    with (
        pytest.warns(UserWarning, match=advice) as warned,
        pytest.raises(PlanningFailed, match=advice) as failed,
    ):
        DeltaPolicyCBS(0.3).plan(instance)
    assert len(warned) == 1
    assert "time_limit" not in str(failed.value)
    with pytest.raises(PlanningFailed, match=advice):
        PolicyLNS(0.1).plan(instance)


def test_it_does_not_warn_where_it_finds_a_safe_solution():
    instance = Instance.on_grid(["....", "...."], [(0, 0), (1, 3)], [(0, 3), (1, 0)], Pause(0.2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert DeltaPolicyCBS().plan(instance).optimal


def test_a_start_that_is_too_risky_asks_for_more_risk():
    # Each must move sideways to leave, and then turns into the other with probability 0.05.
    instance = Instance.on_grid(["...", "..."], [(0, 1), (1, 1)], [(1, 0), (0, 2)], WrongTurn(0.1))
    with pytest.raises(PlanningFailed, match="A higher risk="):
        DeltaPolicyCBS(0.5, prune=1e-6, nodes=0).plan(instance)
