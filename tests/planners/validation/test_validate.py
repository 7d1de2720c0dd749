import math

import numpy as np
import pytest

from evaluation import compare
from ndmapf_env import Delay, Instance, Pause
from ndmapf_env.model.costs import cost_to_go
from planners import DeltaPolicyCBS, Independent, PolicyLNS, validate
from planners.validation.forward_pass import ForwardPass
from planners.validation.tables import tables_of
from tests import slow_validator
from tests.support import random_graph, random_grid


def arbitrary_policy(instance, seed):
    """Any action for four steps, masked ones too, and then mostly the best."""
    graph, rng = instance.graph, np.random.default_rng(seed)
    table = rng.integers(graph.num_actions, size=(instance.num_agents, 5, graph.num_vertices))
    for agent, goal in enumerate(instance.goal_indices.tolist()):
        table[agent, 4] = np.where(rng.random(graph.num_vertices) < 0.03, 0, cost_to_go(graph, goal).action)
    return lambda agent, vertex, time: table[agent, min(time, 4), graph.index(vertex)]


def with_pauses(seed, turns):
    instance = random_graph(seed, 14, 2, turns)
    graph = instance.graph.with_dynamics(Pause(0.3, range(0, 14, 3), steps=(1, 3)))
    return Instance(graph, instance.starts, instance.goals)


@pytest.mark.parametrize("turns", [False, True])
@pytest.mark.parametrize(
    "make", [lambda s, t: random_grid(s, 4, 5, 3, t), lambda s, t: random_graph(s, 14, 2, t), with_pauses]
)
def test_it_agrees_with_the_plain_markov_chains(make, turns):
    verdicts = set()
    for seed in range(40):
        policy = arbitrary_policy(instance := make(seed, turns), seed)
        fast, slow = validate(instance, policy, 4), slow_validator.validate(instance, policy, 4)
        assert fast.costs == pytest.approx(slow.costs)
        assert fast.safe == slow.safe
        assert fast.collision_bound == pytest.approx(slow.collision_bound, abs=1e-12)
        mine, theirs = ({c[:3]: c[3] for c in one.conflicts if c[3] > 1e-12} for one in (fast, slow))
        assert mine == pytest.approx(theirs)
        verdicts.add((fast.safe, math.isfinite(fast.expected_cost)))
    assert {(True, True), (False, True), (False, False)} <= verdicts


def test_a_solution_s_arrays_and_its_answers_are_one_policy():
    for instance in (random_grid(seed, 5, 5, 5, walls=0.1) for seed in range(5)):
        solution = PolicyLNS(iterations=0).plan(instance)
        assert validate(instance, solution) == validate(instance, solution.action, solution.horizon)


def test_it_follows_long_pauses_to_their_end():
    pauses = Pause(0.3, steps=(50, 150))
    queue = Instance.on_grid(["." * 12], [(0, 0), (0, 1)], [(0, 10), (0, 11)], dynamics=pauses)
    solution = PolicyLNS(iterations=0, risk=0.001).plan(queue)
    check = validate(queue, solution)
    assert check.collision_bound == pytest.approx(solution.collision_bound, rel=1e-6)
    assert check.confirms(solution)


def test_runs_that_land_alike_are_kept_once_whatever_their_target():
    outcomes = [(1 / 60, target, duration) for target in "abx" for duration in range(1, 21)]
    instance = Instance.on_graph([("a", "x", outcomes), ("b", "x")], ["a"], ["x"])
    runs = ForwardPass(instance, tables_of(instance, Independent().plan(instance), None)[0])
    while runs.time < 30:
        runs.advance(30)
    kept = runs.current[["origin", "target", "lands"]].tolist()
    assert len(kept) == len(set(kept)) >= len(outcomes)
    assert runs.current["mass"].sum() == pytest.approx(1)


def slow_edge(start, goal):
    return start, goal, [(1e-7, goal, 1), (1 - 1e-7, start, 1)]


@pytest.mark.slow
def test_it_ends_on_slow_policies():
    alone = Instance.on_graph([slow_edge("a", "x")], ["a"], ["x"])
    check = validate(alone, solution := DeltaPolicyCBS().plan(alone))
    assert check.safe
    assert solution.safe
    assert check.expected_cost == pytest.approx(1e7) == solution.expected_cost
    crossing = Instance.on_graph(
        [slow_edge("a", "x"), slow_edge("b", "x"), ("x", "c"), ("x", "d")], ["a", "b"], ["c", "d"]
    )
    check = validate(crossing, Independent().plan(crossing))
    assert not check.safe
    assert check.expected_cost == pytest.approx(2e7 + 2)
    assert check.collision_bound >= 1e-7 / 2  # They arrive together with that probability.


@pytest.mark.parametrize("p", [1e-14, 1e-20])
@pytest.mark.parametrize(
    "planner", [DeltaPolicyCBS(), PolicyLNS(iterations=1), PolicyLNS(risk=0.1, iterations=1)]
)
def test_a_rare_outcome_counts_with_all_that_it_costs(planner, p):
    # With probability p it falls into a loop of two steps, which it leaves with probability p: 1 + p × 2 / p.
    edges = [("a", "goal", [(1 - p, "goal", 1), (p, "pit", 1)]), ("pit", "rim")]
    instance = Instance.on_graph(
        [*edges, ("rim", "goal", [(p, "goal", 1), (1 - p, "pit", 1)])], ["a"], ["goal"]
    )
    solution = planner.plan(instance)
    assert solution.expected_cost == pytest.approx(3)
    assert validate(instance, solution).confirms(solution)


def test_a_collision_bound_that_is_a_little_too_low_is_disputed():
    instance = Instance.on_grid(["...", "..."], [(0, 0), (1, 1)], [(0, 2), (0, 1)], Delay(0.1))
    solution = Independent().plan(instance)
    check = validate(instance, solution)
    assert check.confirms(solution)
    solution.collision_bound = 0.95 * check.collision_bound
    assert "the collision bound is" in check.disputes(solution)[0]


@pytest.mark.parametrize(("agents", "turns"), [(2, False), (2, True), (4, False), (4, True)])
def test_sampled_collisions_lie_in_the_proven_range_which_is_exact_for_two_agents(agents, turns):
    instances = [random_grid(seed, 4, 4, agents, turns) for seed in range(12)]
    episodes = compare({"m": "independent"}, instances, 1500, progress=False, max_cycles=200).episodes
    sampled = (episodes["collisions"] > 0).groupby(episodes["instance"], sort=False).mean()
    for instance, share in zip(instances, sampled, strict=True):
        low, high = validate(instance, Independent().plan(instance)).collision_range()
        assert low - 0.05 <= share <= high + 0.05
        assert agents > 2 or high == pytest.approx(low, abs=1e-6)
    assert sampled.between(0.1, 0.9).any()


def test_a_true_bound_that_is_tighter_than_the_expected_number_of_conflicts_is_confirmed():
    # Only if agent 0 strays to "a" do the two collide, and then several times.
    edges = [("a", "b", [(0.8, "b", 1), (0.2, "b", 2)]), ("b", "c", [(1 - 1e-6, "c", 1), (1e-6, "a", 1)])]
    instance = Instance.on_graph(edges, starts=["b", "a"], goals=["c", "b"])
    solution = PolicyLNS(iterations=0, risk=0.001).plan(instance)
    solution.collision_bound = 1.5e-6
    check = validate(instance, solution)
    assert check.collision_bound > 1.1 * solution.collision_bound
    assert check.collision_range() == pytest.approx((1e-6, 1e-6))
    assert check.confirms(solution)
    solution.collision_bound = 0.999e-6
    assert len(check.disputes(solution)) == 1
