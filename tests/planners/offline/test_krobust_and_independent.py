import heapq
import itertools

import numpy as np
import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, Pause, WrongTurn, parallel_env, preset
from ndmapf_env.generators import empty_map
from planners import Independent, KRobustCBS, PlanningFailed, validate
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.classical.joint_astar import JointSearch
from tests.support import certain, play, random_graph, random_grid

pytestmark = pytest.mark.slow


def k_robust_cost(instance, k):
    """Dijkstra over each agent's last k + 1 vertices, and whether it has stopped permanently."""
    moves, goals = instance.graph.outcomes.intended.tolist(), instance.goal_indices.tolist()
    heap, seen = [(0, tuple(((v,), False) for v in instance.start_indices.tolist()))], set()
    while heap:
        cost, team = heapq.heappop(heap)
        if all(done for _, done in team):
            return cost
        if team not in seen:
            seen.add(team)
            menus = [
                [(past[-1], True)] * (past[-1] == goal)
                + [(v, False) for v in moves[past[-1]] if v >= 0 and not done]
                for (past, done), goal in zip(team, goals)
            ]
            for joint in itertools.product(*menus):
                one, other = ((*past, v)[-k - 1 :] for (past, _), (v, _) in zip(team, joint))
                swap = [v for v, _ in joint] == [past[-1] for past, _ in team[::-1]]
                if not set(one) & set(other) and not swap:
                    heapq.heappush(
                        heap,
                        (cost + sum(not d for _, d in joint), ((one, joint[0][1]), (other, joint[1][1]))),
                    )
    return None


@pytest.mark.parametrize("k", [0, 1, 2])
def test_k_robust_plans_are_optimal(k):
    checked = 0
    for instance in (random_grid(seed, 3, 4) for seed in range(40)):
        cost, joint = (
            k_robust_cost(instance, k),
            JointSearch(ClassicalInstance(certain(instance), Budget.unlimited()), k),
        )
        joint.solve(Budget.unlimited(), 10**7)
        assert joint.bound == (np.inf if cost is None else cost)
        if cost is not None:
            assert KRobustCBS(k).plan(instance).nominal_cost == cost
            checked += 1
    assert checked > 25


def delays_and_collisions(plan, seed):
    """The most steps that any agent loses to delays in an episode, and the episode's collisions."""
    graph = plan.instance.graph
    env = parallel_env(plan.instance)
    obs, infos = env.reset(seed=seed)
    lost = dict.fromkeys(env.agents, 0)
    while env.agents:
        actions = plan.act(obs)
        for name, action in actions.items():
            if infos[name]["in_transit"]:
                lost[name] += 1
            else:
                outcomes = graph.outcomes_of(int(obs[name]["vertex"][0]), action)
                lost[name] -= min(duration for *_, duration in outcomes) - 1
        obs, *_, infos = env.step(actions)
    return max(lost.values()), infos["agent_0"]["result"]["collisions"]


@pytest.mark.parametrize("make", [lambda seed: random_grid(seed, 4, 4, 3), random_graph])
def test_k_robust_plans_collide_only_after_more_than_k_steps_of_delay(make):
    survived = collided = 0
    for k, seed in itertools.product([1, 2], range(25)):
        try:
            plan = KRobustCBS(k, time_limit=0.1).plan(make(seed))
        except PlanningFailed:
            continue
        for episode in range(20):
            delay, collisions = delays_and_collisions(plan, episode)
            assert delay > k or not collisions
            survived += delay == k
            collided += collisions > 0
    assert survived > 50
    assert collided > 0


@pytest.mark.parametrize("pause", [Pause(0.15), Pause(0.1, steps=(1, 2))])
def test_under_pauses_they_collide_only_after_an_agent_has_lost_more_than_k_steps(pause):
    survived = collided = 0
    for k, seed in itertools.product([1, 2], range(10)):
        instance = InstanceSampler(empty_map(4, 4), 4, pause)(seed)
        plan = KRobustCBS(k).plan(instance)
        for episode in range(25):
            env = parallel_env(instance)
            obs, infos = env.reset(seed=episode)
            lost = dict.fromkeys(env.agents, 0)
            while env.agents:
                actions = plan.act(obs)
                tries = {name: actions[name] != 0 or infos[name]["in_transit"] for name in actions}
                before = {name: int(obs[name]["vertex"][0]) for name in actions}
                obs, *_, infos = env.step(actions)
                for name in actions:
                    lost[name] += tries[name] and obs[name]["vertex"][0] == before[name]
            result = infos["agent_0"]["result"]
            assert result["finished"]
            assert max(lost.values()) > k or not result["collisions"]
            survived += max(lost.values()) == k
            collided += result["collisions"] > 0
    assert survived > 50
    assert collided > 0


@pytest.mark.parametrize("dynamics", [Pause(0.3), [Pause(0.1, steps=(2, 5)), Delay(0.2)]])
def test_repeated_moves_have_the_cost_and_conflicts_that_the_validator_finds(dynamics):
    follower = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 3), (0, 2)], dynamics)
    blind = validate(follower, lambda agent, vertex, _: 4 * (vertex != follower.goals[agent]), horizon=0)
    plan = KRobustCBS(0).plan(follower)
    assert plan.expected_cost == pytest.approx(blind.expected_cost)
    assert 0 < plan.collision_bound == pytest.approx(blind.collision_bound)
    apart = Instance.on_grid(["...", "..."], [(0, 0), (1, 0)], [(0, 2), (1, 2)], dynamics)
    assert KRobustCBS(0).plan(apart).safe


def test_a_failure_that_the_model_lacks_is_repeated_too():
    instance = Instance.on_grid(["......"], [(0, 0)], [(0, 5)], actual=Pause(0.5))
    plan = KRobustCBS().plan(instance)
    assert all(play(plan, instance, seed)["finished"] for seed in range(5))


def test_blind_execution_has_the_promised_cost_and_conflicts():
    instance, planner = preset("grid-mixed", "test")(2), KRobustCBS(0)
    plan = planner.plan(instance)
    results = [play(planner, instance, seed) for seed in range(500)]
    assert all(result["finished"] for result in results)
    assert not plan.optimal
    assert np.mean([result["cost"] for result in results]) == pytest.approx(plan.expected_cost, rel=0.01)
    assert np.mean([result["collisions"] > 0 for result in results]) <= plan.collision_bound
    follower = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 3), (0, 2)], Delay(0.5))
    blind = validate(follower, lambda agent, vertex, _: 4 * (vertex != follower.goals[agent]), horizon=0)
    assert 0 < planner.plan(follower).collision_bound == pytest.approx(blind.collision_bound)


def test_k_robust_plans_run_on_graphs_with_long_edges():
    instance = Instance.on_graph(
        [("a", "x", 3), ("b", "x", 3), ("x", "c"), ("x", "d")], ["a", "b"], ["c", "d"]
    )
    planner = KRobustCBS(2)
    assert planner.plan(instance).nominal_cost == play(planner, instance)["cost"] == 4 + 7


def test_k_robust_refuses_wrong_turns_and_proves_a_swap_infeasible():
    with pytest.raises(ValueError, match="wrong turns"):
        KRobustCBS().plan(Instance.on_grid(["..", ".."], [(0, 0)], [(1, 1)], WrongTurn(0.1)))
    with pytest.raises(PlanningFailed, match="infeasible"):
        KRobustCBS().plan(Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)]))


def test_independent_agents_walk_through_each_other():
    instance = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], Delay(0.0))
    solution = Independent().plan(instance)
    assert (solution.expected_cost, solution.collision_bound, solution.optimal) == (4, 1, False)
    assert play(solution, instance)["collisions"] == 1


def test_a_limit_on_the_nodes_replaces_the_clock():
    instance = InstanceSampler(empty_map(8, 8), 10, Delay(0.2))(0)
    with pytest.raises(PlanningFailed) as failure:
        KRobustCBS(k=2, nodes=1).plan(instance)
    assert failure.value.stopped_by == "iterations"
    counted, timed = KRobustCBS(k=2, nodes=3000), KRobustCBS(k=2)
    assert (counted.time_limit, timed.time_limit) == (float("inf"), 60)
    assert counted.plan(instance).nominal_cost == timed.plan(instance).nominal_cost
