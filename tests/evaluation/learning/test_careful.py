"""The shipped network that keeps to right of way, and its recipe."""

import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest

import evaluation
from evaluation import LearnedPolicy, compare
from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn, parallel_env, preset
from ndmapf_env.generators import maze_map, random_map, room_map, warehouse_map
from tests.support import UNCERTAINTIES, crowded_grid, permanently_stuck, random_graph

pytestmark = pytest.mark.slow


def planned(instance, **options):
    policy = LearnedPolicy.careful(**options)
    policy.plan(instance)
    return policy


def test_it_is_small_and_plays_without_torch():
    assert len((files("planners.local") / "careful.npz").read_bytes()) < 1_000_000
    code = (
        "import sys; from evaluation import compare; from ndmapf_env import preset;"
        "won = compare({'c': 'careful'}, [preset('tiny')(0)], 1).episodes['success'][0];"
        "sys.exit('torch' in sys.modules or not won)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_it_wins_on_maps_that_it_never_saw_with_collisions_counted():
    instances = [
        preset(name, "test")(seed) for name in ("random", "rooms", "grid-turns") for seed in range(4)
    ]
    results = compare({"alone": "careful", "shielded": "careful:shield=true"}, instances, 2)
    assert (results.episodes.groupby("method")["success"].mean() >= 0.85).all()
    assert not results.episodes["collisions"].any()
    assert results.jobs.groupby("method")["track"].first().tolist() == ["local", "team"]


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_it_can_never_draw_a_move_that_the_rule_forbids_whichever_mask_it_is_shown(uncertainty):
    for seed in range(3):
        instance = crowded_grid(seed, uncertainty)
        options = {"max_cycles": 25, "on_goal": "next" if seed else "stay"}
        usual = parallel_env(instance, **options)
        ruled = parallel_env(instance, mask="right_of_way", view_radius=5 + seed, **options)
        policy = planned(instance, deterministic=True)
        (obs, _), (narrow, _) = usual.reset(seed=seed), ruled.reset(seed=seed)
        while usual.agents:
            is_allowed = np.array([own["action_mask"] for own in narrow.values()], bool)
            assert (policy.preferences(obs)[~is_allowed] == -np.inf).all()
            actions = policy.act(obs)
            assert policy.act(narrow) == actions
            obs, narrow = usual.step(actions)[0], ruled.step(actions)[0]


def test_each_agent_acts_on_its_own_observation_and_the_map_alone():
    sampler = InstanceSampler(warehouse_map(3, 2, 6, 2), 30, Delay(0.2))
    policy = planned(sampler(0), deterministic=True)
    stranger = planned(sampler(7), deterministic=True)
    env = parallel_env(sampler(0), max_cycles=15, on_goal="next")
    obs, _ = env.reset(seed=0)
    while env.agents:
        actions = policy.act(obs)
        assert actions == {name: stranger.act({name: own})[name] for name, own in obs.items()}
        obs = env.step(actions)[0]


def test_it_keeps_out_of_deadlocks():
    """Two moves at once can still form one, in rare ways that no view shows."""
    ended_stuck = 0
    for seed in range(12):
        instance = InstanceSampler(random_map(12, 12, 0.25, seed=seed), 7, WrongTurn(0.1))(seed)
        if permanently_stuck(instance.graph, instance.start_indices.tolist()):
            continue
        policy, env = planned(instance), parallel_env(instance, max_cycles=80, on_goal="next")
        obs, _ = env.reset(seed=seed)
        while env.agents:
            obs = env.step(policy.act(obs))[0]
        ended_stuck += bool(permanently_stuck(instance.graph, [own["vertex"].item() for own in obs.values()]))
    assert ended_stuck <= 2


def test_single_episodes_equal_those_in_a_batch():
    class OneByOne(LearnedPolicy):
        def act(self, obs):
            return super().act(obs)

    shipped = LearnedPolicy.careful()
    methods = {"together": shipped, "single": OneByOne(shipped.layers, shipped.about)}
    instance = InstanceSampler(maze_map(11, 11, 1, loops=0.5), 10, Delay(0.2))(0)
    costs = compare(methods, [instance], 4).episodes.groupby("method")["cost"].apply(list)
    assert costs["together"] == costs["single"]


def test_mistakes_are_named():
    instance = preset("random")(0)
    with pytest.raises(ValueError, match="call plan"):
        LearnedPolicy.careful().act(parallel_env(instance).reset()[0])
    with pytest.raises(ValueError, match="not from the map"):
        planned(instance).act(parallel_env("rooms").reset()[0])
    with pytest.raises(ValueError, match="view_radius of at least 5"):
        planned(instance).act(parallel_env(instance, view_radius=4).reset()[0])
    assert compare({"c": "careful"}, [random_graph(0)], 1).jobs["status"].tolist() == ["unsupported"]


def test_it_plays_maps_with_cells_that_are_cut_off():
    instance = Instance.on_grid([".@..", "@@.."], [(0, 0), (0, 2)], [(0, 0), (1, 3)], Delay(0.2))
    alone = Instance.on_grid(["."], [(0, 0)], [(0, 0)])
    assert compare({"c": "careful"}, [instance, alone], 2).episodes["success"].all()


@pytest.fixture
def short_rounds(monkeypatch):
    pytest.importorskip("sb3_contrib")
    monkeypatch.setattr("evaluation.learning.rounds.recipe.AGENTS_IN_A_ROUND", 40)
    monkeypatch.setattr("evaluation.learning.rounds.recipe.LEAST_HORIZON", 30)
    monkeypatch.setattr("evaluation.learning.careful.recipe._ONE_SHOT_HORIZON", 20)
    monkeypatch.setattr("evaluation.learning.careful.recipe._ONE_SHOT_MAPS", 10)
    monkeypatch.setattr("evaluation.learning.careful.recipe._ROUNDS_TO_A_POOL", 2)


def test_the_recipe_resumes_exactly_and_its_file_brings_the_rule(short_rounds, tmp_path, monkeypatch):
    from evaluation.learning.careful.recipe import CarefulRecipe

    whole = evaluation.train_careful(tmp_path / "whole", steps=12_000)
    assert whole.about["rounds"] > 3
    assert (tmp_path / "whole" / "curve.png").exists()
    play_round = CarefulRecipe.play_round

    def interrupted(self, number, done, rng):
        if number == 3:
            raise KeyboardInterrupt
        return play_round(self, number, done, rng)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("evaluation.learning.loop.CHECKPOINT_SECONDS", -1)
        patch.setattr(CarefulRecipe, "play_round", interrupted)
        evaluation.train_careful(tmp_path / "parts", steps=12_000)
    assert evaluation.train_careful(tmp_path / "parts", steps=12_000).fingerprint == whole.fingerprint
    episodes = compare({"mine": str(tmp_path / "whole")}, [preset("random")(0)], 1, max_cycles=40).episodes
    assert episodes["home"][0] > 0.2
    assert episodes["collisions"][0] == 0


def test_the_recipe_fine_tunes_on_a_task_and_refuses_other_networks(short_rounds, tmp_path):
    shipped = LearnedPolicy.careful()
    for name, task in (("rooms", InstanceSampler(room_map(7, 7), 5, Delay(0.2))), ("loop", "tiny-lifelong")):
        tuned = evaluation.train_careful(tmp_path / name, task, steps=100, start=shipped)
        assert tuned.is_careful
        assert tuned.fingerprint != shipped.fingerprint
    with pytest.raises(ValueError, match="not a generalist"):
        evaluation.train_careful(tmp_path / "ppo", steps=100, start=LearnedPolicy.load())
    with pytest.raises(ValueError, match="not a generalist"):
        evaluation.train_generalist(tmp_path / "back", steps=100, start=shipped)
    with pytest.raises(ValueError, match="plays on grids"):
        evaluation.train_careful(tmp_path / "graph", random_graph(0))


def aisle_entries(agents, on_goal="stay"):
    """For each agent whose goal is in the aisle: its depth there, and when it came to stay."""
    rows = warehouse_map(1, 1, 12, 9)
    starts = [(1 + at % 4, 1 + at // 4) for at in range(agents)]
    aisle_goals = [(1, 11), (1, 15), (1, 13)]
    goals = [*aisle_goals, *starts[3:]]
    instance = Instance.on_grid(rows, starts, goals)
    policy, env = planned(instance), parallel_env(instance, max_cycles=200, on_goal=on_goal)
    obs, _ = env.reset(seed=0)
    first_arrivals = {}
    while env.agents:
        obs, *_, infos = env.step(policy.act(obs))
        for agent, goal in enumerate(aisle_goals):
            if infos[f"agent_{agent}"]["vertex"] == goal:
                first_arrivals.setdefault(goal[1], obs["agent_0"]["time"].item())
    return first_arrivals, infos["agent_0"]["result"]


def test_a_crowded_warehouse_fills_from_the_inside_and_no_other_waits_for_the_clock():
    arrivals, result = aisle_entries(agents=9)
    assert result["success"]
    assert 50 < arrivals[15] < arrivals[13] < arrivals[11]
    for arrivals, _ in (aisle_entries(agents=3), aisle_entries(agents=9, on_goal="next")):
        assert min(arrivals.values()) < 30
