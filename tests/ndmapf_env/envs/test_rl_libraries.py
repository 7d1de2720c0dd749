"""The env under TorchRL and SuperSuit, as they are."""

import gymnasium
import numpy as np
import pettingzoo
import pytest

pytestmark = pytest.mark.slow

supersuit = pytest.importorskip("supersuit")
envs = pytest.importorskip("torchrl.envs")
STEPS = 5


def wrapped(use_mask, **options):
    env = pettingzoo.make("parallel", "ndmapf/tiny-v1", max_cycles=STEPS, **options)
    return envs.PettingZooWrapper(env, use_mask=use_mask, categorical_actions=True, return_state=True, seed=0)


@pytest.mark.parametrize("use_mask", [False, True])
@pytest.mark.parametrize("form", ["flat", "image", "masked", "dict"])
def test_torchrl_plays_past_the_end_of_an_episode(use_mask, form):
    env = wrapped(use_mask, observation=form)
    envs.check_env_specs(env)
    played = env.rollout(2 * STEPS + 1, break_when_any_done=False)
    assert played["next", "done"].sum() == 2
    assert (played["next", "agent", "info", "cost"][STEPS - 1] > 0).all()


def test_torchrl_samples_only_unmasked_actions():
    played = wrapped(True).rollout(4 * STEPS, break_when_any_done=False)
    masks, actions = played["agent", "action_mask"], played["agent", "action"]
    assert not masks.all()
    assert masks.gather(-1, actions[..., None]).all()


def test_a_torchrl_collector_gathers_whole_episodes():
    collectors = pytest.importorskip("torchrl.collectors")
    kind = getattr(collectors, "Collector", None) or collectors.SyncDataCollector
    collector = kind(wrapped(False), None, frames_per_batch=2 * STEPS, total_frames=4 * STEPS)
    assert [int(batch["next", "done"].sum()) for batch in collector] == [2, 2]
    collector.shutdown()


@pytest.mark.parametrize("form", ["team", "solo"])
def test_torchrl_makes_the_gymnasium_ids(form):
    env = envs.GymEnv(f"ndmapf/tiny-{form}-v1", max_cycles=STEPS, categorical_action_encoding=True)
    assert env.rollout(2 * STEPS, break_when_any_done=False)["next", "done"].sum() == 2


@pytest.mark.parametrize(
    ("wrapper", "arguments", "steps"),
    [
        ("flatten_v0", (), STEPS),
        ("frame_stack_v1", (3,), STEPS),
        ("frame_skip_v0", (2,), 3),
        ("black_death_v3", (), STEPS),
        ("agent_indicator_v0", (), STEPS),
        ("pad_observations_v0", (), STEPS),
        ("pad_action_space_v0", (), STEPS),
    ],
)
@pytest.mark.parametrize("form", ["flat", "image"])
def test_supersuit_wrappers_play_whole_episodes(wrapper, arguments, steps, form):
    env = pettingzoo.make("parallel", "ndmapf/tiny-v1", max_cycles=STEPS, observation=form)
    env = getattr(supersuit, wrapper)(env, *arguments)
    for seed in range(2):
        env.reset(seed=seed)
        for _ in range(steps):
            obs, *_, infos = env.step(dict.fromkeys(env.agents, 1))
            assert all(env.observation_space(name).contains(seen) for name, seen in obs.items())
        assert infos["agent_0"]["cost"] > 0
        if wrapper == "black_death_v3":  # It tells of the end one step late.
            assert all(env.step(dict.fromkeys(env.agents, 1))[2].values())
        assert not env.agents


def test_gymnasium_vectorises_the_flat_infos():
    env = gymnasium.make_vec("ndmapf/tiny-solo-v1", 2, max_cycles=1)
    env.reset(seed=0)
    infos = env.step(np.zeros(2, int))[-1]
    assert infos["action_mask"].shape == (2, 5)
    assert infos["cost"].all()
