"""A model is played as it was trained, or refused, and SB3 counts what there is."""

import base64
import json
import os
import pickle
import sys
import warnings
import zipfile

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, TransformAction

from ndmapf_env import InputError, Instance, InstanceSampler, SoloEnv, TeamEnv, parallel_env, preset
from planners import RightOfWay

sb3 = pytest.importorskip("stable_baselines3")

from stable_baselines3.common import vec_env  # noqa: E402
from stable_baselines3.common.evaluation import evaluate_policy  # noqa: E402
from stable_baselines3.common.monitor import load_results  # noqa: E402

from evaluation import AgentVecEnv, SB3Agent, compare  # noqa: E402
from tests.evaluation.learning.test_sb3_training import trained_actions  # noqa: E402

pytestmark = pytest.mark.slow

FEW = InstanceSampler(["." * 6] * 6, (1, 4))


def model_on(env, **options):
    return sb3.PPO("MlpPolicy", env, n_steps=8, batch_size=8, seed=0, device="cpu", **options)


def solo(form="flat"):
    return SoloEnv("tiny", observation=form)


def first_observations(**options):
    return parallel_env("tiny", **options).reset(seed=0)[0]


def from_file(model, folder, **options):
    model.save(folder / "m.zip")
    return SB3Agent.load(folder / "m.zip", **options)


class Changed(vec_env.VecEnvWrapper):
    def __init__(self, venv, change):
        box = venv.observation_space
        super().__init__(venv, Box(change(box.low[None])[0], change(box.high[None])[0]))
        self.change = change

    def reset(self):
        return self.change(self.venv.reset())

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return self.change(observations), *rest


class Mirrored(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step([0, 1, 2, 4, 3][action])


@pytest.mark.parametrize("flattens", [False, True])
def test_the_view_with_its_channels_last_is_refused_also_from_a_file(flattens, tmp_path):
    def change(views):
        last = np.moveaxis(views, 1, -1)
        return last.reshape(len(last), -1) if flattens else last

    model = model_on(Changed(AgentVecEnv("tiny", 1, observation="image"), change))
    with pytest.raises(InputError, match=r"Changed.*BatchPolicy"):
        SB3Agent(model)
    for agent in (SB3Agent(model, normalize=False), from_file(model, tmp_path)):
        with pytest.raises(InputError, match="BatchPolicy"):
            agent.act(first_observations())


def test_wrappers_of_the_actions_are_refused(tmp_path):
    model = model_on(TransformAction(solo(), lambda action: action + 1, Discrete(4)))
    with pytest.raises(InputError, match=r"TransformAction.*BatchPolicy"):
        SB3Agent(model)
    with pytest.raises(InputError, match=r"4 actions.*BatchPolicy"):
        from_file(model, tmp_path).act(first_observations())
    with pytest.raises(InputError, match=r"Mirrored.*BatchPolicy"):
        SB3Agent(model_on(Mirrored(solo())))


def test_a_wrapper_in_another_process_is_refused():
    env = vec_env.SubprocVecEnv([lambda: Mirrored(gymnasium.make("ndmapf/tiny-solo-v1"))], "fork")
    try:
        with pytest.raises(InputError, match="under Mirrored, which"):
            SB3Agent(model_on(env))
    finally:
        env.close()


def test_the_usual_wrappers_give_no_warning():
    envs = [
        gymnasium.make("ndmapf/tiny-team-v1", max_episode_steps=9),
        gymnasium.wrappers.TransformReward(FlattenObservation(solo("image")), abs),
        vec_env.VecMonitor(vec_env.VecCheckNan(AgentVecEnv("tiny", 1, observation="flat"))),
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for env in envs:
            assert len(SB3Agent(model_on(env)).act(first_observations())) == 4
        SB3Agent(model_on(Mirrored(solo())), normalize=False)


def test_a_stack_along_the_channels_plays_from_its_file_as_in_training(tmp_path):
    venv = vec_env.VecFrameStack(AgentVecEnv("tiny", 1, observation="image"), 11, channels_order="first")
    model = model_on(venv)
    meant, seed = trained_actions(model, venv, 0)
    agent, env = from_file(model, tmp_path, frames=11), parallel_env("tiny")
    obs = env.reset(seed=seed)[0]
    for actions in meant:
        chosen = agent.act(obs)
        assert list(chosen.values()) == actions.tolist()
        obs = env.step(chosen)[0]


def test_another_library_s_stack_is_refused(tmp_path):
    stacked = FrameStackObservation(solo(), 2)
    with pytest.raises(InputError, match="BatchPolicy"):
        from_file(model_on(stacked), tmp_path, frames=2).act(first_observations())
    with pytest.raises(InputError, match="not stacked by VecFrameStack"):
        from_file(model_on(FlattenObservation(stacked)), tmp_path, frames=2)


def test_a_misfit_is_explained_in_words():
    with pytest.raises(InputError, match=r"shape \(733,\).*fits with view_radius=5"):
        SB3Agent(model_on(solo())).act(first_observations(view_radius=2))
    with pytest.raises(InputError, match="team of 10, but the instance has 4"):
        SB3Agent(model_on(TeamEnv("grid-mixed", observation="flat"))).act(first_observations())


def test_only_a_trusted_model_finds_its_own_module_beside_it_and_else_names_it(tmp_path, monkeypatch):
    source = tmp_path / "own_layers.py"
    source.write_text("import torch\n\nclass Mine(torch.nn.ReLU):\n    pass\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        model = model_on(solo(), policy_kwargs={"activation_fn": __import__("own_layers").Mine})
        model.save(tmp_path / "m.zip")
    del sys.modules["own_layers"]
    with pytest.raises(InputError, match=r"own_layers\.Mine.*trust=true"):
        SB3Agent.load(tmp_path / "m.zip")
    assert "own_layers" not in sys.modules
    assert len(SB3Agent.load(tmp_path / "m.zip", trust=True).act(first_observations())) == 4
    del sys.modules["own_layers"]
    source.unlink()
    with pytest.raises(InputError, match="needs the module own_layers"):
        SB3Agent.load(tmp_path / "m.zip", trust=True)
    (tmp_path / "m.zip").write_bytes((tmp_path / "m.zip").read_bytes()[:-99])
    with pytest.raises(InputError, match="damaged"):
        SB3Agent.load(tmp_path / "m.zip")


class Marker:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    "entry", ["policy_class", "policy_kwargs", "action_space", "_last_obs", "policy.pth"]
)
def test_no_part_of_a_model_file_runs_code(entry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model_on(solo()).save("plain.zip")
    with zipfile.ZipFile("plain.zip") as source, zipfile.ZipFile("m.zip", "w") as target:
        marker = {":serialized:": base64.b64encode(pickle.dumps(Marker())).decode()}
        target.writestr("data", json.dumps(json.loads(source.read("data")) | {entry: marker}))
        weights = pickle.dumps(Marker(), 2) if entry == "policy.pth" else source.read("policy.pth")
        target.writestr("policy.pth", weights)
    with pytest.raises(InputError, match="cannot be built" if entry == "policy.pth" else "trust=true"):
        SB3Agent.load("m.zip")
    (tmp_path / "stats.pkl").write_bytes(pickle.dumps(Marker()))
    with pytest.raises(InputError, match=r"stats\.pkl.*trust=true"):
        SB3Agent.load("plain.zip", normalize="stats.pkl")
    assert not (tmp_path / "ran").exists()


def test_a_schedule_that_is_a_lambda_needs_no_trust(tmp_path):
    model = model_on(solo(), learning_rate=lambda left: left / 1000)
    assert from_file(model, tmp_path).act(first_observations()) == SB3Agent(model).act(first_observations())


def test_normalised_bytes_are_floats_or_refused():
    env = vec_env.VecNormalize(AgentVecEnv("tiny", 1, observation="bytes"))
    assert env.observation_space.dtype == env.reset().dtype == np.float32
    assert len(SB3Agent(model_on(env)).act(first_observations())) == 4
    with pytest.raises(InputError, match='observation="bytes" as whole numbers'):
        SB3Agent(model_on(vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: solo("bytes")]))))


def test_a_monitor_records_the_episodes_of_the_agents_that_are_present(tmp_path):
    env = vec_env.VecMonitor(AgentVecEnv(FEW, 4, observation="flat", max_cycles=3), str(tmp_path / "log"))
    env.seed(0)
    env.reset()
    infos = [info for _ in range(24) for info in env.step(np.zeros(16, int))[3]]
    env.close()
    ends = [info for info in infos if "result" in info]
    assert [("episode" in info) for info in ends] == [info["active"] for info in ends]
    logged = load_results(tmp_path)
    assert len(logged) == sum(info["active"] for info in ends) < len(ends)
    assert set(logged["l"]) == {3}


@pytest.mark.parametrize("wrap", [vec_env.VecMonitor, lambda env: env])
def test_sb3_s_evaluation_ends_and_gets_no_return_from_nobody(wrap):
    class Waits:
        def predict(self, obs, **_):
            return np.zeros(len(obs), int), None

    env = wrap(AgentVecEnv(preset("tiny", "test")(0), 1, observation="flat", max_cycles=3, max_agents=6))
    returns, _ = evaluate_policy(Waits(), env, 6, return_episode_rewards=True, warn=False)
    assert returns == [-3] * 6


@pytest.mark.parametrize("masks", [False, True])
def test_a_model_gets_the_mask_that_it_was_trained_with(masks, tmp_path):
    kind = pytest.importorskip("sb3_contrib").MaskablePPO if masks else sb3.PPO
    env = AgentVecEnv("grid-mixed", 1, observation="flat", mask="right_of_way")
    model = kind("MlpPolicy", env, n_steps=16, batch_size=160, seed=0)
    model.save(tmp_path / "m.zip")
    methods = {"object": SB3Agent(model, False), "file": f"{tmp_path}/m.zip:deterministic=false"}
    methods["wrapped"] = RightOfWay(methods["object"])
    usual, ruled = (
        compare(methods, [preset("grid-mixed")(0)], 2, max_cycles=40, mask=mask).episodes
        for mask in ("walls", "right_of_way")
    )
    assert not usual["collisions"].any()
    assert usual["moves"].tolist() == ruled["moves"].tolist() == usual["moves"].tolist()[:2] * 3
    beside = parallel_env(Instance.on_grid(["..."], [(0, 0), (0, 1)], [(0, 2), (0, 0)]))
    with pytest.raises(InputError, match=r"plan\(instance\) first"):
        SB3Agent(model).act(beside.reset()[0])


def test_each_copy_gets_its_own_options():
    env = AgentVecEnv("tiny", 2)
    wanted = [preset("tiny")(seed) for seed in (1, 2)]
    env.set_options([{"instance": one} for one in wanted for _ in range(4)])
    env.reset()
    assert [one.name for one in env.batch.instances] == [one.name for one in wanted]
    env.set_options([{"instance": one} for one in wanted * 4])
    with pytest.raises(InputError, match="same instance"):
        env.reset()


def test_the_frames_of_a_video_keep_one_size():
    sampler = InstanceSampler(lambda seed: ["." * (5 + seed % 3)] * 5, 2)
    env = AgentVecEnv(sampler, 1, render_mode="rgb_array")
    shapes = set()
    for seed in range(5):
        env.seed(seed)
        env.reset()
        shapes.add(env.render().shape)
    assert len(shapes) == 1
