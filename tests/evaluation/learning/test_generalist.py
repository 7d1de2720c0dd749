import subprocess
import sys
from importlib.resources import files

import numpy as np
import pytest

import evaluation
from evaluation import LearnedPolicy, SB3Agent, compare
from ndmapf_env import Delay, Instance, InstanceSampler, parallel_env, preset
from ndmapf_env.generators import random_map, room_map
from ndmapf_env.protocol import stacked
from ndmapf_env.sim.observation import LEARNER_KEYS
from planners import Shielded
from planners.local.egocentric import egocentric_features
from tests.support import random_graph

pytestmark = pytest.mark.slow

SMALL_TASK = InstanceSampler(room_map(7, 7), 12, Delay(0.2))


def some_observations(source, steps=12, **options):
    env, policy = parallel_env(source, on_collision="block", **options), LearnedPolicy.generalist()
    obs, _ = env.reset(seed=0)
    for _ in range(steps):
        yield obs
        obs = env.step(policy.act(obs))[0]


def seen_by_first(rows, starts, goals):
    obs, _ = parallel_env(Instance.on_grid(rows, starts, goals)).reset(seed=0)
    return egocentric_features(stacked({"agent_0": obs["agent_0"]}, LEARNER_KEYS))


def test_it_is_small_and_plays_without_torch():
    assert len((files("planners.local") / "generalist.npz").read_bytes()) < 1_000_000
    code = (
        "import sys; from evaluation import LearnedPolicy; from ndmapf_env import parallel_env;"
        "LearnedPolicy.generalist().act(parallel_env('tiny').reset()[0]); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_it_wins_on_maps_that_it_never_saw():
    instances = [preset(name, "test")(seed) for name in ("random", "rooms") for seed in range(5)]
    results = compare({"alone": "generalist", "ppo": "ppo"}, instances, 1, on_collision="block")
    won = results.episodes.groupby("method")["success"].sum()
    assert won["alone"] >= 8
    assert won["ppo"] <= 2


def test_each_agent_acts_on_its_own_observation_alone():
    policy = LearnedPolicy.generalist(deterministic=True)
    for obs in some_observations("rooms"):
        singly = {name: policy.act({name: own})[name] for name, own in obs.items()}
        assert singly == policy.act(obs)


def test_a_turned_or_mirrored_world_looks_the_same():
    walls = np.array([list(row) for row in random_map(9, 9, 0.15, seed=3)]) == "@"
    instance = InstanceSampler(walls, 20)(1)
    views, frames = [], set()
    for turns in range(8):
        cells = np.rot90(np.arange(81).reshape(9, 9)[:, :: 1 if turns < 4 else -1], turns)
        starts, goals = (
            [tuple(np.argwhere(cells == 9 * row + col)[0]) for row, col in ends]
            for ends in (instance.starts, instance.goals)
        )
        seen = seen_by_first(walls.ravel()[cells], starts, goals)
        views.append(seen.features[0])
        frames.add(tuple(seen.actions[0]))
    # Five features name the frame.
    assert len(frames) == 8
    assert (np.ptp(views, axis=0) > 1e-6).sum() == 5


def test_agents_rest_at_their_goals_and_head_for_the_goal_unless_someone_is_near():
    corridor, behind_a_wall = ["." * 9], [".........", "@@@@@@@@.", "........."]
    assert len(seen_by_first(corridor, [(0, 4), (0, 0)], [(0, 4), (0, 8)]).active) == 0
    assert len(seen_by_first(corridor, [(0, 4), (0, 1)], [(0, 4), (0, 8)]).active) == 1
    assert len(seen_by_first(behind_a_wall, [(0, 1), (2, 1)], [(0, 1), (0, 0)]).active) == 0
    for other, allowed in (((0, 7), [4]), ((0, 6), [0, 3, 4])):
        seen = seen_by_first(corridor, [(0, 3), other], [(0, 8), other])
        assert sorted(seen.actions[seen.allowed]) == allowed


def test_a_wider_view_is_cut_down_and_others_are_refused():
    policy = LearnedPolicy.generalist(deterministic=True)
    shielded = policy.under_a_shield()
    for usual, wide in zip(some_observations("rooms"), some_observations("rooms", view_radius=8)):
        assert policy.act(usual) == policy.act(wide)
        assert shielded.preferences(usual) == pytest.approx(shielded.preferences(wide), abs=1e-3)
    for env in (parallel_env("tiny", view_radius=3), parallel_env(random_graph(0))):
        with pytest.raises(ValueError, match="grids, with a view_radius of at least 5"):
            policy.act(env.reset()[0])


@pytest.fixture
def contrib():
    return pytest.importorskip("sb3_contrib")


def test_sb3_fine_tunes_it_and_gives_it_back(contrib, tmp_path):
    env = evaluation.AgentVecEnv("rooms", 1, on_collision="block")
    model = contrib.MaskablePPO(
        evaluation.GeneralistPolicy, env, n_steps=8, batch_size=64, n_epochs=1, seed=0
    )
    shipped = LearnedPolicy.generalist(deterministic=True)
    for obs in some_observations("rooms"):
        assert SB3Agent(model).act(obs) == shipped.act(obs)
    model.learn(256).save(tmp_path / "model.zip")
    model.policy.exported().save(tmp_path / "tuned.npz")
    assert LearnedPolicy.load(tmp_path / "tuned.npz").fingerprint != shipped.fingerprint
    methods = {name: f"{tmp_path}/{name}:shield=true" for name in ("model.zip", "tuned.npz")}
    episodes = compare(methods | {"model": Shielded(model)}, [preset("tiny")(0)], 2).episodes
    assert episodes["success"].all()
    with pytest.raises(ValueError, match="not a generalist"):
        model.policy.start_from(LearnedPolicy.load())
    with pytest.raises(ValueError, match='observation="dict"'):
        contrib.MaskablePPO(
            evaluation.GeneralistPolicy, evaluation.AgentVecEnv("tiny", 1, observation="flat")
        )


@pytest.fixture
def recipe(contrib, monkeypatch):
    from evaluation.learning.generalist import recipe

    monkeypatch.setattr("evaluation.learning.rounds.recipe.AGENTS_IN_A_ROUND", 60)
    monkeypatch.setattr("evaluation.learning.rounds.recipe.LEAST_HORIZON", 30)
    return recipe


def test_the_recipe_goes_through_its_stages_and_resumes_exactly(recipe, tmp_path, monkeypatch):
    whole = recipe.train_generalist(tmp_path / "whole", SMALL_TASK, steps=9000)
    assert [point["stage"] for point in whole.about["curve"]] == ["imitation", "DAgger", "PPO"]
    assert (tmp_path / "whole" / "curve.png").exists()
    play_round = recipe.GeneralistRecipe.play_round

    def interrupted(self, number, done, rng):
        if done > 5000:
            raise KeyboardInterrupt
        return play_round(self, number, done, rng)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("evaluation.learning.loop.CHECKPOINT_SECONDS", -1)
        patch.setattr(recipe.GeneralistRecipe, "play_round", interrupted)
        recipe.train_generalist(tmp_path / "parts", SMALL_TASK, steps=9000)
    assert (
        recipe.train_generalist(tmp_path / "parts", SMALL_TASK, steps=9000).fingerprint == whole.fingerprint
    )
    with pytest.raises(ValueError, match="another folder"):
        evaluation.train(SMALL_TASK, tmp_path / "parts", steps=1)


def test_the_recipe_fine_tunes_on_generated_maps_and_refuses_graphs(recipe, tmp_path):
    tuned = recipe.train_generalist(tmp_path / "tuned", steps=100, start=LearnedPolicy.generalist())
    assert [point["stage"] for point in tuned.about["curve"]] == ["PPO"]
    with pytest.raises(ValueError, match="plays on grids"):
        recipe.train_generalist(tmp_path / "graph", random_graph(0))


def test_making_way_is_credited_to_the_agent_that_does_it(contrib):
    from evaluation.learning.rounds.ppo import _share

    # The first loses 2 by leaving its goal. Its neighbour, who weighs four times as much, gains 3.
    own, weights, shared = np.array([[-2.0, 3.0, 9.0]]), np.array([[0.5, 2.0, 1.0]]), np.zeros((1, 3))
    _share(own, weights, np.array([[(0, 0), (0, 1), (0, 9)]]), shared)
    assert shared[0] == pytest.approx([(-1 + 6) / 2, (-1 + 6) / 2, 9])
