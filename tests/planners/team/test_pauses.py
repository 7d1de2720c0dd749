"""The local and team baselines where moves can fail, and where the model is wrong."""

import random
from itertools import permutations

import pytest

from evaluation import LearnedPolicy
from ndmapf_env import Delay, Instance, InstanceSampler, Pause, WrongTurn
from ndmapf_env.generators import empty_map, maze_map, random_map, room_map
from planners import PIBT, Independent, LaCAM, PlanningFailed, RightOfWay, Shielded
from tests.support import play, random_graph

LONG = Pause(0.05, steps=(4, 9))
SOME = [(row, col) for row in range(7) for col in range(7) if (row + 2 * col) % 3 == 0]
MODELS = {
    "failures": Pause(0.3),
    "long": LONG,
    "some cells": Pause(0.4, SOME, steps=(1, 4)),
    "with delays": [LONG, Delay(0.2, extra=(1, 6))],
    "long delays": Delay(0.1, extra=(3, 8)),
    "with turns": [LONG, Delay(0.1, extra=5), WrongTurn(0.05, SOME)],
}
METHODS = {
    "pibt": PIBT,
    "lacam": lambda: LaCAM(iterations=20),
    "replan": lambda: LaCAM(iterations=20, replan=True),
    "careful": LearnedPolicy.careful,
    "shielded": lambda: Shielded(LearnedPolicy.careful()),
}


def results(method, sampler, count, **options):
    for seed in range(count):
        agent, instance = method(), sampler(seed)
        agent.plan(instance)
        yield play(agent, instance, seed, **options)


def dense(dynamics, actual=None):
    return InstanceSampler(lambda seed: room_map(7, 7, seed=seed), 9, dynamics, actual=actual)


@pytest.mark.parametrize("on_goal", ["stay", "next"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("method", METHODS)
def test_nothing_collides_when_the_model_is_right(method, model, on_goal):
    played = results(METHODS[method], dense(MODELS[model]), 2, on_goal=on_goal, max_cycles=50)
    assert [result["collisions"] for result in played] == [0, 0]


@pytest.mark.parametrize("model", [name for name in MODELS if name != "with turns"])
@pytest.mark.parametrize("method", ["lacam", "replan"])
def test_lacam_always_finishes_without_wrong_turns(method, model):
    assert all(
        result["success"] for result in results(METHODS[method], dense(MODELS[model]), 5, max_cycles=999)
    )


@pytest.mark.parametrize("method", ["pibt", "lacam", "replan"])
def test_nothing_collides_on_graphs(method):
    played = 0
    for seed in range(15):
        plain = random_graph(seed, 10, 4, extra=8)
        instance = Instance(
            plain.graph.with_dynamics(Pause(0.3, range(0, 10, 2), (1, 5))), plain.starts, plain.goals
        )
        agent = METHODS[method]()
        try:
            agent.plan(instance)
        except PlanningFailed:
            continue
        result = play(agent, instance, seed, max_cycles=400)
        assert result["collisions"] == 0
        assert result["finished"] or method == "pibt"
        played += 1
    assert played >= 10


def can_be_solved_one_move_at_a_time(instance):
    neighbours = instance.graph.outcomes.intended.tolist()
    stack = [tuple(instance.start_indices.tolist())]
    seen = set(stack)
    while stack:
        here = stack.pop()
        for agent, vertex in enumerate(here):
            for aim in set(neighbours[vertex]) - {-1, *here}:
                if (there := (*here[:agent], aim, *here[agent + 1 :])) not in seen:
                    seen.add(there)
                    stack.append(there)
    return tuple(instance.goal_indices.tolist()) in seen


def test_lacam_finds_a_plan_exactly_where_single_moves_reach_the_goals():
    cells = [(0, 0), (0, 1), (1, 0), (1, 1), (1, 2)]
    found = []
    for goals in random.Random(0).sample(list(permutations(cells, 4)), 30):
        instance = Instance.on_grid(["..@", "..."], cells[:4], goals, Pause(0.2))
        agent = LaCAM(iterations=5)
        try:
            agent.plan(instance)
            found.append(play(agent, instance)["success"])
        except PlanningFailed:
            found.append(False)
        assert found[-1] == can_be_solved_one_move_at_a_time(instance)
    assert set(found) == {True, False}


def test_agents_rotate_where_no_move_on_the_cycle_can_fail():
    square = [(0, 0), (0, 1), (1, 1), (1, 0)]
    instance = Instance.on_grid(["..@..", "..@.."], square, square[1:] + square[:1], Pause(0.5, [(0, 3)]))
    for agent in (LaCAM(iterations=0), PIBT()):
        agent.plan(instance)
        assert play(agent, instance)["cost"] == 4


def test_pibt_gets_through_mazes_in_which_moves_fail():
    mazes = InstanceSampler(lambda seed: maze_map(21, 21, 1, seed=seed, loops=0.4), 24, Pause(0.2))
    assert all(result["success"] for result in results(PIBT, mazes, 5))


@pytest.mark.parametrize("method", ["pibt", "lacam"])
def test_lifelong_traffic_keeps_flowing(method):
    mazes = InstanceSampler(lambda seed: maze_map(15, 15, 1, seed=seed, loops=0.4), 12, Pause(0.2))
    (early,), (all_along,) = (
        results(METHODS[method], mazes, 1, on_goal="next", max_cycles=steps) for steps in (100, 400)
    )
    assert all_along["throughput"] > 0.8 * early["throughput"] > 0.2


def test_replanning_lets_the_others_pass_a_paused_agent():
    sampler = InstanceSampler(random_map(12, 12), 20, Pause(0.03, steps=(10, 20)))
    fixed, replanned, again = (
        sum(result["cost"] for result in results(METHODS[name], sampler, 4))
        for name in ("lacam", "replan", "replan")
    )
    assert replanned < 0.9 * fixed
    assert again == replanned


def test_short_delays_cause_no_replanning():
    sampler = InstanceSampler(empty_map(6, 6), 8, Delay(0.2))
    assert list(results(METHODS["replan"], sampler, 3)) == list(results(METHODS["lacam"], sampler, 3))


@pytest.mark.parametrize("on_goal", ["stay", "next"])
@pytest.mark.parametrize("model", [None, Delay(0.2), LONG], ids=repr)
@pytest.mark.parametrize("method", METHODS)
def test_a_baseline_plays_on_when_the_world_surprises_it(method, model, on_goal):
    actual = [Pause((0, 0.3), steps=(1, 5)), Delay(0.2, extra=(1, 4)), WrongTurn(0.03)]
    sampler = InstanceSampler(empty_map(6, 6), 6, model, actual=actual)
    for result in results(METHODS[method], sampler, 2, on_goal=on_goal, max_cycles=80):
        assert result["finished"]
        assert result.get("throughput", 1) > 0.2


def test_right_of_way_is_safe_from_pauses_that_are_longer_than_it_was_told():
    sampler = dense(Pause(0.1, steps=2), actual=Pause((0, 0.6), steps=(1, 9)))
    played = results(lambda: RightOfWay(Independent()), sampler, 4, max_cycles=60)
    assert [result["collisions"] for result in played] == [0] * 4
