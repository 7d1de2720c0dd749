import numpy as np
import pytest

import evaluation
from evaluation import BatchPolicy, LearnedPolicy, SB3Agent, compare, demonstrations
from ndmapf_env import BatchedEnv, Instance, SoloEnv, TeamEnv, draws, parallel_env, preset
from planners import Independent
from planners.local.network import features
from tests.support import random_graph

pytestmark = pytest.mark.slow

sb3, contrib = pytest.importorskip("stable_baselines3"), pytest.importorskip("sb3_contrib")
SMALL = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}
LINE = Instance.on_grid(["...", "..."], [(0, 0), (1, 2)], [(0, 2), (1, 0)])


def weights(model):
    return model.policy.parameters_to_vector()


def test_ppo_repeats_under_a_seed():
    one, again, other = (
        sb3.PPO("MultiInputPolicy", evaluation.AgentVecEnv("tiny", 2), **SMALL | {"seed": seed}).learn(256)
        for seed in (0, 0, 1)
    )
    assert np.array_equal(weights(one), weights(again))
    assert not np.array_equal(weights(one), weights(other))
    assert set(one.observation_space) == {"action_mask", "goal_offset", "view"}


def test_slots_report_terminal_observations_truncation_and_returns():
    from stable_baselines3.common.vec_env import VecMonitor

    env = VecMonitor(evaluation.AgentVecEnv(LINE, 2, max_cycles=2))
    env.reset()
    for _ in range(2):
        obs, _, dones, infos = env.step(np.array([4, 3, 0, 0]))
    assert dones.all()
    assert [info["TimeLimit.truncated"] for info in infos] == [False, False, True, True]
    assert infos[0]["terminal_observation"]["goal_offset"].tolist() == [0, 0]
    assert obs["goal_offset"][0].tolist() == [0, 2]
    assert [info["episode"]["r"] for info in infos] == [-2] * 4


def test_maskable_ppo_with_an_eval_callback():
    from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
    from stable_baselines3.common.callbacks import EvalCallback
    from stable_baselines3.common.vec_env import VecMonitor

    env, judge = (VecMonitor(evaluation.AgentVecEnv(LINE, 2, max_cycles=8)) for _ in "ab")
    callbacks = [kind(judge, eval_freq=8, verbose=0) for kind in (EvalCallback, MaskableEvalCallback)]
    model = contrib.MaskablePPO("MultiInputPolicy", env, **SMALL).learn(64, callback=callbacks)
    assert all(np.isfinite(callback.last_mean_reward) for callback in callbacks)
    buffer = model.rollout_buffer
    assert buffer.action_masks[np.arange(64), buffer.actions.ravel().astype(int)].all()
    assert not buffer.action_masks.all()


@pytest.mark.parametrize("seeded_first", [False, True])
def test_supersuit_s_copies_play_different_episodes(seeded_first):
    supersuit, env = pytest.importorskip("supersuit"), parallel_env("tiny", max_cycles=8)
    if seeded_first:
        env.reset(seed=0)
    copies = supersuit.concat_vec_envs_v1(
        supersuit.pettingzoo_env_to_vec_env_v1(env), 3, base_class="stable_baselines3"
    )
    assert len({row.tobytes() for row in copies.reset()["vertex"].reshape(3, -1)}) == 3
    assert sb3.PPO("MultiInputPolicy", copies, **SMALL | {"seed": None}).learn(100).num_timesteps >= 100


@pytest.mark.parametrize("kind", ["shared", "masked", "team", "dqn", "flat", "recurrent"])
def test_any_sb3_model_goes_into_compare_also_from_its_file(kind, tmp_path):
    from gymnasium.wrappers import FlattenObservation

    model = {
        "shared": lambda: sb3.A2C("MultiInputPolicy", evaluation.AgentVecEnv(LINE, 1, indices=True)),
        "masked": lambda: contrib.MaskablePPO("MultiInputPolicy", TeamEnv(LINE)),
        "team": lambda: sb3.PPO("MultiInputPolicy", TeamEnv(LINE)),
        "dqn": lambda: sb3.DQN("MultiInputPolicy", SoloEnv(LINE), buffer_size=10),
        "flat": lambda: sb3.PPO("MlpPolicy", FlattenObservation(SoloEnv(LINE))),
        "recurrent": lambda: contrib.RecurrentPPO("MultiInputLstmPolicy", SoloEnv(LINE)),
    }[kind]()
    model.save(tmp_path / "m.zip")
    methods = {
        "model": SB3Agent(model, deterministic=False),
        "file": f"{tmp_path / 'm.zip'}:deterministic=false",
    }
    episodes = compare(methods, [LINE], 3, max_cycles=10).episodes
    assert episodes["solved"].all()
    assert episodes["collisions"][:3].tolist() == episodes["collisions"][3:].tolist()
    with pytest.raises(ValueError, match="view_radius"):
        SB3Agent(model).act(parallel_env(LINE, view_radius=2).reset()[0])


def test_training_learns_logs_and_resumes(tmp_path):
    def success(policy):
        return compare({"ppo": policy}, [LINE], 30, max_cycles=3).summary()["success"].iloc[0]

    assert success(evaluation.train(LINE, tmp_path, steps=0, copies=8)) < 0.3
    evaluation.train(LINE, tmp_path, steps=10_240, copies=8)
    resumed = evaluation.train(LINE, tmp_path, steps=10_752, copies=8)
    assert resumed.about["steps"] == 10_752
    assert success(str(tmp_path)) > 0.7
    assert list((tmp_path / "tensorboard").glob("events.*"))
    with pytest.raises(ValueError, match="seed=0"):
        evaluation.train(LINE, tmp_path, steps=99_999, copies=8, seed=1)


@pytest.mark.parametrize("instance", [LINE, random_graph(0, 8, 1)])
def test_imitation_alone_copies_the_teacher(instance, tmp_path):
    shown = demonstrations(Independent(), instance, 1500)
    assert shown["view"].shape[:2] == (len(shown["action"]), 6)
    assert shown["episode"].max() == 1499
    pupil = evaluation.train(instance, tmp_path, steps=0, copies=1, imitate=shown)
    pupil.deterministic = True
    assert (
        compare({"pupil": pupil, "teacher": Independent()}, [instance], 5)
        .paired("pupil", "teacher")
        .loc["penalised_cost", "difference"]
        == 0
    )


def test_the_numpy_policy_acts_as_the_torch_one():
    from evaluation.learning.network import POLICY_KWARGS, exported

    model = contrib.MaskablePPO(
        "MultiInputPolicy", evaluation.AgentVecEnv("random", 1), policy_kwargs=POLICY_KWARGS, **SMALL
    )
    ours, env = exported(model.policy, {}), parallel_env("random")
    ours.deterministic, obs = True, env.reset(seed=0)[0]
    for _ in range(10):
        actions = ours.act(obs)
        assert actions == SB3Agent(model).act(obs)
        obs = env.step(actions)[0]


def test_the_shipped_policy_beats_independent_agents():
    instances = [preset("grid-mixed", "test")(seed) for seed in range(20)]
    success = compare({"ppo": LearnedPolicy.load(), "independent": Independent()}, instances, 5).summary()[
        "success"
    ]
    assert success["ppo"] > 0.7
    assert success["independent"] < 0.2
    assert LearnedPolicy.load().about["command"].startswith("ndmapf train")


def trained_actions(model, venv, seed, steps=6):
    """What the model does in its own wrapped env, and the seed of that episode."""
    venv.seed(seed)
    obs, chosen = venv.reset(), []
    for _ in range(steps):
        chosen.append(model.predict(obs, deterministic=True)[0])
        obs = venv.step(chosen[-1])[0]
    return np.array(chosen), draws.derive(seed, draws.COPIES, 0)


@pytest.mark.parametrize("form", ["dict", "flat", "masked", "image"])
@pytest.mark.parametrize("stack_first", [False, True])
def test_statistics_and_frame_stacks_are_applied_or_the_model_is_refused(form, stack_first, tmp_path):
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    venv = evaluation.AgentVecEnv("tiny", 1, observation=form)
    venv = VecNormalize(VecFrameStack(venv, 3)) if stack_first else VecFrameStack(VecNormalize(venv), 3)
    model = sb3.PPO("MultiInputPolicy" if form in ("dict", "masked") else "MlpPolicy", venv, **SMALL).learn(
        128
    )
    statistics = model.get_vec_normalize_env()
    statistics.training = False
    model.save(tmp_path / "m.zip")
    statistics.save(tmp_path / "stats.pkl")
    with pytest.raises(ValueError, match="VecNormalize"):
        SB3Agent.load(tmp_path / "m.zip")
    meant, seed = trained_actions(model, venv, 0)
    for agent in (
        SB3Agent(model),
        SB3Agent.load(tmp_path / "m.zip", normalize=tmp_path / "stats.pkl", frames=3),
    ):
        env = parallel_env("tiny")
        obs = env.reset(seed=seed)[0]
        for actions in meant:
            chosen = agent.act(obs)
            assert list(chosen.values()) == actions.tolist()
            obs = env.step(chosen)[0]


def test_scaled_rewards_need_no_statistics_and_other_wrappers_are_refused(tmp_path):
    from gymnasium.wrappers import NormalizeObservation
    from stable_baselines3.common.vec_env import VecNormalize

    venv = VecNormalize(evaluation.AgentVecEnv("tiny", 1), norm_obs=False)
    sb3.PPO("MultiInputPolicy", venv, **SMALL).learn(64).save(tmp_path / "m.zip")
    assert SB3Agent.load(tmp_path / "m.zip").training.steps == []
    with pytest.raises(ValueError, match="NormalizeObservation"):
        SB3Agent(sb3.PPO("MlpPolicy", NormalizeObservation(SoloEnv(LINE, observation="flat"))))


@pytest.mark.parametrize("deterministic", [False, True])
def test_sb3_models_play_the_same_in_a_batch(deterministic):
    from stable_baselines3.common.vec_env import VecFrameStack

    venv = VecFrameStack(evaluation.AgentVecEnv("tiny", 1, observation="flat"), 2)
    many, one = (SB3Agent(sb3.PPO("MlpPolicy", venv, **SMALL), deterministic) for _ in "ab")
    one.takes_batches, one.scores = False, many.scores
    results = compare(
        {"many": many, "one": one}, [preset("tiny")(0)], 12, max_cycles=20, on_collision="terminate"
    )
    assert np.array_equal(results._records[0, 0].actions, results._records[1, 0].actions)
    assert results.episodes["solved"].all()


def test_a_cnn_is_one_line_and_batch_policy_plays_it_on_its_form():
    env = evaluation.AgentVecEnv("tiny", 1, observation="image")
    model = sb3.PPO(
        "CnnPolicy", env, policy_kwargs={"features_extractor_class": evaluation.ViewCNN}, **SMALL
    ).learn(64)
    by_function = BatchPolicy(
        lambda images: model.predict(images, deterministic=True)[0], observation="image"
    )
    episodes = compare(
        {"model": model, "function": by_function}, [preset("tiny")(0)], 3, max_cycles=9
    ).episodes
    assert episodes["solved"].all()
    assert episodes["collisions"][:3].tolist() == episodes["collisions"][3:].tolist()


def test_batch_policy_takes_the_best_unmasked_score_and_names_a_bad_answer():
    obs = parallel_env(LINE).reset()[0]
    assert BatchPolicy(lambda flat: np.tile([0, 4, 1, 3, 2], (2, 1))).act(obs) == {"agent_0": 4, "agent_1": 1}
    for answer in ([1], [1, 9], [0.5, 1], np.full((2, 5), np.nan), ("a", None)):
        with pytest.raises(ValueError, match="must return"):
            BatchPolicy(lambda _, answer=answer: answer).act(obs)


def test_slots_tell_of_collisions_render_and_share_no_episodes_between_seeds():
    env = evaluation.AgentVecEnv(
        Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)]), 2, render_mode="rgb_array"
    )
    env.reset()
    assert [info["collided"] for info in env.step(np.array([4, 3, 0, 0]))[3]] == [True, True, False, False]
    assert env.render().ndim == 3
    assert len(env.get_images()) == 2
    env, names = evaluation.AgentVecEnv("tiny", 8), set()
    for seed in (0, 1):
        env.seed(seed)
        env.reset()
        names |= {instance.name for instance in env.batch.instances}
    assert len(names) == 16


def test_training_never_overwrites_a_policy_that_it_did_not_write(tmp_path):
    LearnedPolicy.load().save(tmp_path / "policy.npz")
    with pytest.raises(ValueError, match="did not write it"):
        evaluation.train(LINE, tmp_path, steps=0, copies=1)
    assert LearnedPolicy.load(tmp_path / "policy.npz").about == LearnedPolicy.load().about


@pytest.mark.parametrize("radius", [2, 3, 5])
def test_playing_uses_the_features_that_training_does(radius):
    env = BatchedEnv("random", 2, view_radius=radius)
    env.reset(seed=0)
    seen = env.step(np.random.default_rng(0).integers(0, 5, (2, 32)))[0]
    rows = {key: np.concatenate(value) for key, value in seen.items()}
    assert np.array_equal(features(rows), plain_features(rows))


def plain_features(obs):
    """As the first release worked them out, which its policies depend on."""
    view = obs["view"]
    radius = view.shape[-1] // 2
    near, nearest = (slice(max(radius - sight, 0), radius + sight + 1) for sight in (3, 2))
    agents, bearing = view[:, 1, near, near], view[:, 4, nearest, nearest] * 8
    parts = [agents == 1, agents == 0.5, (view[:, 5, near, near] * radius).clip(-1, 1)]
    parts += [view[:, channel, nearest, nearest] for channel in (0, 2, 3)]
    parts += [(bearing == 8) | (abs(bearing - 1.5) < 1), *(abs(bearing - side) < 1.5 for side in (3, 5, 7))]
    parts += [(obs["goal_offset"] / 4).clip(-1, 1), obs["action_mask"]]
    return np.concatenate([part.reshape(len(view), -1) for part in parts], 1)
