"""Goals, step limits, results, resets and a model's inputs survive the way through other libraries."""

from functools import partial

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium import wrappers

from evaluation import BatchPolicy, compare
from ndmapf_env import InputError, Instance, SoloEnv, preset
from planners import Shielded
from tests.support import random_graph

pytestmark = pytest.mark.slow

LINE = Instance.on_grid(["...."], [(0, 0)], [(0, 3)])


def test_compare_plays_each_instance_as_it_was_made_unless_told_otherwise():
    listed = Instance.on_grid(["...."], [(0, 0)], [(0, 1)], next_goals=[[(0, 3)]])
    instances = [listed, preset("tiny-lifelong")(0), LINE]
    own, told = (
        compare({"pibt": "pibt"}, instances, 1, progress=False, **options).episodes
        for options in ({}, {"on_goal": "stay"})
    )
    assert own["steps"].tolist() == [256, 256, 3]
    assert own["throughput"].isna().tolist() == [
        False,
        False,
        True,
    ]
    assert told["steps"].max() < 30


class Remembering:
    steps = 0

    def reset(self):
        self.steps = 0

    def __call__(self, flat, action=4):
        self.steps += 1
        return np.full(len(flat), action if self.steps <= 3 else 0)


def test_a_batch_policy_resets_whatever_it_wraps():
    functions = [Remembering(), Remembering().__call__, partial(Remembering(), action=4)]
    methods = {str(at): BatchPolicy(function) for at, function in enumerate(functions)}
    methods["shielded"] = Shielded(BatchPolicy(Remembering()))
    assert compare(methods, [LINE], 3, max_cycles=8, progress=False).episodes["success"].all()


@pytest.mark.parametrize("limit", [20, 200])
def test_max_episode_steps_is_the_envs_limit_also_from_its_spec_and_in_a_vector(limit):
    env = gymnasium.make("ndmapf/tiny-team-v1", max_episode_steps=limit)
    for made in (env, gymnasium.make(env.spec)):
        made.reset(seed=0)
        ends = [made.step(np.zeros(4, int))[3:] for _ in range(limit)]
        assert [truncated for truncated, _ in ends].index(True) == limit - 1
        assert ends[-1][1]["makespan"] == limit
    vector = gymnasium.make_vec("ndmapf/tiny-solo-v1", 2, max_episode_steps=limit)
    assert vector.get_attr("max_cycles") == (limit, limit)


def test_supersuits_vector_reports_the_result_and_a_plain_reset_is_blank():
    supersuit = pytest.importorskip("supersuit")
    env = pettingzoo.make("parallel", "ndmapf/tiny-v1", instance=LINE)
    vector = supersuit.pettingzoo_env_to_vec_env_v1(env)
    vector.reset(seed=0)
    costs = [vector.step(np.array([4]))[4][0]["cost"] for _ in range(7)]
    assert costs == [0, 0, 3, 0, 0, 3, 0]
    while env.agents:
        env.step({"agent_0": 4})
    assert env.reset()[1]["agent_0"]["cost"] == 0


def test_frames_have_even_sides():
    for source in ("rooms", "warehouse", random_graph(1)):
        env = SoloEnv(source, render_mode="rgb_array")
        env.reset(seed=0)
        assert not np.mod(env.render().shape[:2], 2).any()


@pytest.mark.filterwarnings("ignore:.*(experimental|Box)")
@pytest.mark.parametrize("name", ["A2C", "DQN", "QRDQN", "TRPO", "ARS"])
def test_a_model_of_any_algorithm_plays_alike_live_and_from_its_file(name, tmp_path):
    sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")
    instance = random_graph(0, agents=1)
    options = {"DQN": {"buffer_size": 20}, "QRDQN": {"buffer_size": 20}, "TRPO": {"n_steps": 128}}.get(
        name, {}
    )
    env = SoloEnv(instance, observation="flat", max_cycles=8)
    model = (getattr(sb3, name, None) or getattr(contrib, name))("MlpPolicy", env, seed=0, **options).learn(8)
    model.save(tmp_path / "m.zip")
    results = compare(
        {"live": model, "file": str(tmp_path / "m.zip")}, [instance], 2, max_cycles=8, progress=False
    )
    live, file = results.episodes["cost"].to_numpy().reshape(2, 2)
    assert results.episodes["solved"].all()
    assert live.tolist() == file.tolist()


@pytest.mark.parametrize(
    "wrap",
    [
        wrappers.NormalizeObservation,
        lambda env: wrappers.RescaleObservation(env, np.float32(-1), np.float32(1)),
        lambda env: wrappers.RescaleObservation(env, np.float32(0), np.float32(255)),
        lambda env: wrappers.TransformObservation(env, lambda flat: 2 * flat, env.observation_space),
        lambda env: wrappers.TransformObservation(env, lambda flat: flat / 3, env.observation_space),
    ],
)
def test_a_file_whose_observations_were_transformed_is_refused(wrap, tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.A2C("MlpPolicy", wrap(gymnasium.make("ndmapf/tiny-solo-v1")), seed=0).learn(10)
    model.save(tmp_path / "m.zip")
    with pytest.raises(InputError, match="transformed in training"):
        compare({"mine": str(tmp_path / "m.zip")}, [preset("tiny")(0)], 1)


def test_a_file_whose_space_alone_differs_plays_only_if_the_user_says_so(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    env = gymnasium.make("ndmapf/tiny-solo-v1")
    wider = gymnasium.spaces.Box(-2, 1, env.observation_space.shape)
    model = sb3.A2C("MlpPolicy", wrappers.TransformObservation(env, lambda flat: flat, wider), seed=0)
    model.learn(10).save(tmp_path / "m.zip")
    with pytest.raises(ValueError, match="other bounds"):
        compare({"mine": str(tmp_path / "m.zip")}, [preset("tiny")(0)], 1)
    results = compare({"mine": f"{tmp_path}/m.zip:normalize=false"}, [preset("tiny")(0)], 1)
    assert list(results.jobs["status"]) == ["solved"]
