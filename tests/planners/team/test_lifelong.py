import numpy as np
import pytest

from evaluation import LearnedPolicy, compare
from ndmapf_env import Delay, Instance, InstanceSampler, SoloEnv, WrongTurn, parallel_env, preset
from ndmapf_env.generators import maze_map, random_map, warehouse_map
from planners import PIBT, Independent, LaCAM, Shielded
from planners.team.lifelong.tables import LifelongTables
from tests.support import play, random_graph, random_grid

both = pytest.mark.parametrize("kind", [PIBT, LaCAM])


def throughput(agent, instance, steps=128):
    agent.plan(instance, on_goal="next")
    result = play(agent, instance, on_goal="next", max_cycles=steps)
    assert result["collisions"] == 0
    return result["throughput"]


@both
def test_a_lone_agent_loses_no_step(kind):
    shuttle = Instance.on_grid(["....."], [(0, 0)], [(0, 4)], next_goals=[[(0, 0)]])
    assert throughput(kind(), shuttle, 40) == 1 / 4


@both
@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 4, 4, 7),
        lambda s: random_grid(s, 5, 5, 5, turns=True, walls=0.1),
        lambda s: random_graph(s, 9, 4, longest=7, extra=6),
        lambda s: random_graph(s, 9, 3, turns=True, extra=9),
        InstanceSampler(random_map(8, 8, 0.1), 4, [Delay(0.3, extra=(1, 3)), WrongTurn(0.1)]),
    ],
    ids=["crowd", "turns", "graph", "graph turns", "everywhere"],
)
def test_nothing_collides_and_goals_are_reached(kind, make):
    found = [throughput(kind(), one, 60) for one in map(make, range(30)) if (one.graph.regions == 0).all()]
    assert len(found) >= 10
    assert np.median(found) > 0.1


@both
def test_dead_ends_do_not_stop_the_traffic_permanently(kind):
    for seed in range(3):
        instance = InstanceSampler(maze_map(11, 11, 1, seed=seed), 5, Delay(0.2))(seed)
        early, whole = (steps * throughput(kind(), instance, steps) for steps in (400, 600))
        assert whole - early >= 15


def test_the_window_beats_highways_and_highways_beat_shortest_paths():
    class Unguided(PIBT):
        _highway_strength = 0.0

    instance = InstanceSampler(warehouse_map(6, 3, 6, 2), 50)(0)
    plain, guided, planned = (throughput(kind(), instance) for kind in (Unguided, PIBT, LaCAM))
    assert 1.1 * plain < guided < planned / 1.05


def test_a_dead_end_has_no_tolls():
    rows = ["......", ".@@@@.", "......", "@@.@@@", "@@.@@@"]
    instance = InstanceSampler(rows, 6)(0)
    known = LifelongTables(instance, strength=8)
    assert instance.graph.names_of(np.flatnonzero(known.dead_ends)) == [(2, 2), (3, 2), (4, 2)]
    costs = known.costs_to(np.array([instance.graph.index((4, 2))]))[0]
    assert costs[instance.graph.index((2, 2))] == 2
    assert costs[instance.graph.index((2, 0))] > 4


@pytest.mark.parametrize(
    "make", [PIBT, LaCAM, lambda: Shielded(LearnedPolicy.generalist())], ids=["pibt", "lacam", "shielded"]
)
def test_compare_plays_the_episodes_of_a_step_loop_whichever_kind_was_planned(make):
    instance, agent = preset("tiny-lifelong", "test")(0), make()
    episodes = compare({"agent": agent}, [instance], 3, on_goal="next", max_cycles=50).episodes
    agent.plan(instance)
    for row in episodes.itertuples():
        agent.reset(row.seed)
        assert play(agent, instance, row.seed, on_goal="next", max_cycles=50)["throughput"] == row.throughput
    agent.plan(instance, on_goal="next")
    assert episodes["throughput"].min() > 0.3
    assert play(agent, instance)["success"]


def test_shared_goals_and_no_one_shot_plan_are_no_obstacle():
    shared = Instance.on_grid(["...", "..."], [(0, 0), (1, 0)], [(0, 2)] * 2, next_goals=[[(0, 0)], [(1, 0)]])
    blocked = Instance.on_grid(["...."], [(0, 0), (0, 3)], [(0, 3), (0, 0)])
    methods = {"lacam": "lacam", "lns": "lns", "shielded": "independent:shield=true"}
    results = compare(methods, [shared, blocked], 1, on_goal="next", max_cycles=30)
    assert results.jobs["status"].tolist() == ["solved"] * 2 + ["unsupported"] * 4
    assert results.episodes["throughput"][0] > 0.5


def test_an_offline_plan_says_that_it_cannot_follow():
    instance = preset("tiny")(0)
    with pytest.raises(ValueError, match="cannot follow goals that change"):
        play(Independent().plan(instance), instance, on_goal="next")
    with pytest.raises(ValueError, match="on_goal"):
        PIBT().plan(instance, on_goal="restart")


@both
def test_observations_may_come_in_any_order(kind):
    env, agents = parallel_env(preset("tiny")(0), on_goal="next", max_cycles=40), [kind(), kind()]
    obs, _ = env.reset(seed=0)
    for agent in agents:
        agent.plan(env.instance, "next")
    while env.agents:
        actions = agents[0].act(obs)
        assert agents[1].act(dict(reversed(obs.items()))) == actions
        obs = env.step(actions)[0]


@both
def test_teammates_cope_with_a_learner_that_does_as_it_likes(kind):
    env, rng = SoloEnv("tiny-lifelong", teammates=kind()), np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(256):
        info = env.step(int(rng.integers(5)))[-1]
    assert info["result"]["throughput"] > 0.3
