import copy
import pickle

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from pettingzoo import test as zoo

from ndmapf_env import (
    PRESETS,
    BatchedEnv,
    Delay,
    Instance,
    InstanceSampler,
    SoloEnv,
    WrongTurn,
    aec_env,
    parallel_env,
)
from ndmapf_env.generators import random_map
from ndmapf_env.sim import world
from planners import DeltaPolicyCBS
from tests.support import random_graph, random_grid

SOURCES = {
    "grid": random_grid(0, 4, 5, 3, turns=True),
    "graph": random_graph(1, 8, 3, turns=True),
    "sampler": "tiny",
    "new maps": InstanceSampler(lambda seed: random_map(6, 7, seed=seed), 3, [Delay(0.3), WrongTurn(0.1)]),
}
sources = pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)


def rollout(env, steps=45):
    rng, trace = np.random.default_rng(0), []
    for _ in range(steps):
        trace.append(
            env.step({name: rng.integers(env.action_space(name).n) for name in env.agents})
            if env.agents
            else env.reset()
        )
    return trace


@sources
@pytest.mark.filterwarnings("error")
def test_pettingzoo_s_own_tests(source):
    zoo.parallel_api_test(parallel_env(source), 60)
    zoo.parallel_seed_test(lambda: parallel_env(source), 20)
    zoo.state_test(aec_env(source), parallel_env(source))


@sources
@pytest.mark.parametrize("radius", [0, 1, 5, 9])
def test_observations_lie_in_their_space_and_are_never_overwritten(source, radius):
    env, again = (parallel_env(source, max_cycles=20, view_radius=radius) for _ in "ab")
    env.reset(seed=0, options={"unknown": 1})
    again.reset(seed=0)
    rng = np.random.default_rng(0)
    for kept in rollout(env):
        actions = {name: rng.integers(env.action_space(name).n) for name in again.agents}
        assert data_equivalence(kept, again.step(actions) if actions else again.reset(), exact=True)
        assert all(env.observation_space(name).contains(seen) for name, seen in kept[0].items())


@pytest.mark.parametrize("radius", [1, 2, 9])
def test_the_view_shows_the_map_the_agents_and_the_cost_to_go(radius):
    instance = Instance.on_grid(
        ["...", ".@.", "..."], [(0, 1), (0, 2), (1, 0)], [(2, 2), (2, 0), (1, 0)], Delay(1, [(0, 2)])
    )
    env = parallel_env(instance, view_radius=radius)
    env.reset()
    seen = env.step({"agent_0": 0, "agent_1": 2, "agent_2": 0})[0]["agent_0"]
    view, step = seen["view"][:, radius - 1 : radius + 2, radius - 1 : radius + 2], 0.5 / radius
    expected = [
        [[1, 1, 1], [0, 0, 0], [0, 1, 0]],
        [[0, 0, 0], [0, 1, 0], [0.5, 0, 0]],
        [[0, 0, 0], [0, 0, 0.5], [0, 0, 1]],
        [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
        [[0, 0, 0], [0, 4 / 8, 6 / 8], [0, 0, 0]],
        [[1, 1, 1], [0, 0, -step], [-step, 1, max(-3 * step, -1)]],
    ]
    np.testing.assert_allclose(view, expected, rtol=1e-6)
    assert seen["goal_offset"].tolist() == [2, 1]
    assert seen["action_mask"].tolist() == [1, 0, 0, 1, 1]
    assert (seen["view"][0] == 0).sum() == (5 if radius == 1 else 8)


def test_the_view_of_a_graph_has_a_column_for_each_action():
    edges = [("a", "b", [(0.5, "b", 2), (0.5, "b", 4)]), ("a", "c"), ("c", "b"), ("b", "a")]
    seen = parallel_env(Instance.on_graph(edges, ["a", "c"], ["b", "a"])).reset()[0]["agent_0"]
    assert seen["goal_offset"].tolist() == [2]
    assert seen["view"].tolist() == [
        [0, 0, 0],
        [1, 0, 1],
        [0, 0, 0],
        [0, 1, 0],
        [0.25, 0.75, 0.25],
        [0, -0.5, -0.25],
    ]


@pytest.mark.parametrize("source", list(SOURCES.values())[:3])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("steps", [0, 7])
def test_a_copy_continues_identically(source, clone, steps):
    env = parallel_env(source, max_cycles=20)
    env.reset(seed=0)
    rollout(env, steps)
    twin = clone(env)
    assert data_equivalence(rollout(twin), rollout(env), exact=True)


def test_termination_and_truncation_stay_distinct():
    instance = Instance.on_grid([".."], [(0, 0)], [(0, 1)])
    for action, stop, ends in ((4, True, (True, False)), (0, True, (False, True)), (4, False, (False, True))):
        env = parallel_env(instance, max_cycles=1, stop_at_goals=stop)
        env.reset()
        _, _, terminations, truncations, _ = env.step({"agent_0": action})
        assert (terminations["agent_0"], truncations["agent_0"]) == ends
        assert not env.agents
        with pytest.raises(ValueError, match="ended; call reset"):
            env.step({"agent_0": 0})


@pytest.mark.parametrize("bad", [5, -1, 1.0, None, "up", [1], np.array([1, 2]), 2**70])
def test_a_bad_step_is_refused_and_changes_nothing(bad):
    env = parallel_env("tiny")
    env.reset(seed=0)
    twin, good = copy.deepcopy(env), dict.fromkeys(env.agents, 1)
    for actions, cause in (
        (good | {"agent_3": bad}, "of agent_3"),
        ({"agent_0": 1}, "agent_1 is missing"),
        (good | {"x": 0}, "no agent 'x'"),
    ):
        with pytest.raises(ValueError, match=cause):
            env.step(actions)
    assert data_equivalence(rollout(env), rollout(twin), exact=True)


def test_bad_options_are_named():
    for options, cause in (
        ({"shapeing": 1}, "shaping"),
        ({"on_collision": "blok"}, "block"),
        ({"view_radius": 999}, "limit"),
    ):
        with pytest.raises(ValueError, match=cause):
            parallel_env("tiny", **options)
    with pytest.raises(ValueError, match="limit"):
        BatchedEnv("tiny", 10**9)


@sources
@pytest.mark.parametrize(("threads", "mode"), [(1, "count"), (2, "block"), (2, "terminate")])
def test_the_batched_env_plays_the_parallel_env_s_episodes(source, threads, mode, monkeypatch):
    monkeypatch.setattr(world, "_CACHE_BYTES", 0)  # The table of costs-to-go must then make room.
    options, rng = {"max_cycles": 9, "on_collision": mode}, np.random.default_rng(0)
    batch, envs = (
        BatchedEnv(source, 3, threads=threads, **options),
        [parallel_env(source, **options) for _ in range(3)],
    )

    def same(arrays, row, obs):
        return all(
            np.array_equal(value[row], [seen[key] for seen in obs.values()]) for key, value in arrays.items()
        )

    first, _ = batch.reset(seed=5)
    assert all(same(first, row, env.reset(seed=5 + row)[0]) for row, env in enumerate(envs))
    for _ in range(40):
        actions = rng.integers(batch.action_space.n, size=(3, batch.num_agents))
        arrays, rewards, terminated, truncated, details = batch.step(actions)
        for row, env in enumerate(envs):
            obs, paid, ends, cuts, infos = env.step(dict(zip(env.agents, actions[row])))
            assert (rewards[row].tolist(), terminated[row], truncated[row]) == (
                [*paid.values()],
                ends["agent_0"],
                cuts["agent_0"],
            )
            if not env.agents:
                assert same(details["final_observation"][row], ..., obs)
                assert details["result"][row] == infos["agent_0"]["result"]
                obs = env.reset()[0]
            assert same(arrays, row, obs)
    batch.close()


@pytest.mark.filterwarnings("error", "ignore:.*out of date")
@pytest.mark.parametrize("form", ["team-v0", "solo-v0", "team-v1", "solo-v1"])
def test_gymnasium_ids_pass_both_checkers(form):
    check_env(gymnasium.make(f"ndmapf/tiny-{form}").unwrapped, skip_render_check=True)
    for name in PRESETS:
        pytest.importorskip("stable_baselines3.common.env_checker").check_env(
            gymnasium.make(f"ndmapf/{name}-{form}")
        )


def test_pettingzoo_ids():
    assert pettingzoo.make("parallel", "ndmapf/tiny-v0", split="test").max_cycles == 64
    assert isinstance(pettingzoo.make("aec", "ndmapf/tiny-v0"), pettingzoo.AECEnv)


def test_a_learner_among_planned_teammates():
    planner = DeltaPolicyCBS()
    env = SoloEnv("tiny", teammates=planner, learner=2, indices=True)
    for seed in range(3):
        (obs, info), done = env.reset(seed=seed), False
        while not done:
            obs, _, done, _, info = env.step(planner.act({"me": obs})["me"])
        assert info["is_success"]
    assert set(SoloEnv("tiny").observation_space) == {"action_mask", "goal_offset", "view"}


def test_render_modes_show_transit_wrong_turns_and_collisions(capsys):
    dynamics = [Delay(1, [(0, 0)]), WrongTurn(0.5, [(1, 2)])]
    instance = Instance.on_grid(
        ["...", "...", "..."], [(0, 0), (1, 2), (2, 2), (0, 2)], [(2, 0), (2, 1), (0, 1), (1, 0)], dynamics
    )
    shown = {}
    for mode in ("ansi", "rgb_array", "human"):
        env = parallel_env(instance, render_mode=mode)
        env.reset(seed=0)
        env.step(dict(zip(env.agents, [4, 3, 0, 0])))
        shown[mode] = env.render()
        env.close()
    assert all(word in shown["ansi"] for word in ("→", "*", "~", "in transit", "wrong turn", "collided"))
    assert {(224, 0, 0), (240, 140, 0), (255, 227, 163)} <= set(
        map(tuple, shown["rgb_array"].reshape(-1, 3).tolist())
    )
    assert shown["human"] is None
    assert shown["ansi"] in capsys.readouterr().out
    env = parallel_env(SOURCES["graph"], render_mode="rgb_array")
    env.reset()
    assert env.render().std() > 0
