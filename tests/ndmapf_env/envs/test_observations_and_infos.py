"""The forms of observations, infos and states, and curricula."""

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

from ndmapf_env import (
    BatchedEnv,
    Delay,
    InputError,
    Instance,
    InstanceSampler,
    SoloEnv,
    TeamEnv,
    aec_env,
    parallel_env,
    preset,
)
from ndmapf_env.generators import empty_map
from tests.support import random_graph, random_grid

SOURCES = {"grid": random_grid(0, 4, 5, 3, turns=True), "graph": random_graph(1, 8, 3, turns=True)}
NEW_FORMS = ["flat", "image", "masked"]
HEAD_ON = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])
WAIT, UP, DOWN, LEFT, RIGHT = range(5)


def random_steps(env, seed=0):
    """Observations and infos, from the reset to the episode's end."""
    generator = np.random.default_rng(seed)
    yield env.reset(seed=seed)
    while env.agents:
        actions = {name: generator.integers(env.action_space(name).n) for name in env.agents}
        obs, *_, infos = env.step(actions)
        yield obs, infos


def main_part(observation):
    return observation["observation"] if isinstance(observation, dict) else observation


@pytest.mark.parametrize("form", NEW_FORMS)
@pytest.mark.parametrize("kind", SOURCES)
def test_each_form_holds_the_view_within_unit_bounds(kind, form):
    env, plain = (parallel_env(SOURCES[kind], max_cycles=20, observation=one) for one in (form, "dict"))
    for (obs, _), (expected, _) in zip(random_steps(env), random_steps(plain), strict=True):
        for name, seen in obs.items():
            view, values = expected[name]["view"].ravel(), main_part(seen).ravel()
            assert env.observation_space(name).contains(seen)
            assert np.abs(values).max() <= 1
            assert np.array_equal(values[: len(view)], view)
            if form != "image":
                offset, mask = expected[name]["goal_offset"], expected[name]["action_mask"]
                assert np.allclose(values[len(view) :], [*(offset / (abs(offset) + 8)), *mask])
    parallel_api_test(env, num_cycles=30)


@pytest.mark.parametrize("form", NEW_FORMS)
@pytest.mark.parametrize("kind", SOURCES)
def test_every_env_gives_the_same_form(kind, form):
    source, options = SOURCES[kind], {"observation": form, "infos": "flat"}
    expected = np.stack(
        [main_part(seen) for seen in parallel_env(source, **options).reset(seed=0)[0].values()]
    )
    turns = aec_env(source, **options)
    turns.reset(seed=0)
    assert np.array_equal(main_part(turns.observe("agent_1")), expected[1])
    assert np.array_equal(main_part(BatchedEnv(source, 2, **options).reset(seed=0)[0])[0], expected)
    for env, own in ((TeamEnv(source, **options), expected), (SoloEnv(source, **options), expected[0])):
        assert np.array_equal(main_part(env.reset(seed=0)[0]).ravel(), own.ravel())
        check_env(env, skip_render_check=True)


def layout(info):
    arrays = {key: np.asarray(value) for key, value in info.items()}
    assert all(array.dtype.kind in "biuf" for array in arrays.values())
    return tuple((key, array.shape, array.dtype) for key, array in arrays.items())


@pytest.mark.parametrize("on_goal", ["stay", "next"])
def test_flat_infos_keep_their_layout_and_end_with_the_result(on_goal):
    options = {"max_cycles": 6, "on_goal": on_goal}
    flat = [
        infos["agent_0"]
        for _, infos in random_steps(parallel_env("tiny", observation="flat", infos="flat", **options))
    ]
    *_, (obs, full) = random_steps(parallel_env("tiny", **options))
    assert len(set(map(layout, flat))) == 1
    assert full["agent_0"]["result"] == {key: flat[-1][key] for key in full["agent_0"]["result"]}
    assert np.array_equal(flat[-1]["action_mask"], obs["agent_0"]["action_mask"])
    for env, action in (
        (TeamEnv("tiny", infos="flat", **options), np.zeros(4, int)),
        (SoloEnv("tiny", infos="flat", **options), 0),
        (BatchedEnv("tiny", 2, infos="flat", **options), np.zeros((2, 4), int)),
    ):
        infos = [env.reset(seed=0)[1], *(env.step(action)[-1] for _ in range(6))]
        assert len(set(map(layout, infos))) == 1
        assert np.all(infos[-1]["cost"])


@pytest.mark.parametrize("infos", ["full", "flat"])
@pytest.mark.parametrize(("mode", "key"), [("count", "collided"), ("block", "blocked")])
def test_every_env_tells_of_collisions_and_blocked_moves(infos, mode, key):
    options = {"on_collision": mode, "infos": infos}
    envs = parallel_env(HEAD_ON, **options), TeamEnv(HEAD_ON, **options), BatchedEnv(HEAD_ON, 1, **options)
    for env in envs:
        env.reset(seed=0)
    each = [info[key] for info in envs[0].step({"agent_0": RIGHT, "agent_1": LEFT})[-1].values()]
    assert sum(each) == (2 if mode == "count" else 1)
    assert envs[1].step(np.array([RIGHT, LEFT]))[-1][key].tolist() == each
    assert envs[2].step(np.array([[RIGHT, LEFT]]))[-1][key].tolist() == [each]


def test_solo_success_is_the_learners_own():
    others_collide = Instance.on_grid(["...", "..."], [(1, 0), (0, 0), (0, 2)], [(1, 2), (0, 2), (0, 0)])
    env = SoloEnv(others_collide)
    env.reset(seed=0)
    *_, info = [env.step(RIGHT)[-1] for _ in range(2)]
    assert info["is_success"]
    assert not info["result"]["success"]


def test_the_v1_ids_are_flat_and_take_an_instance_file(tmp_path):
    HEAD_ON.save(tmp_path / "own.json")
    env = pettingzoo.make("parallel", "ndmapf/tiny-v1", instance=str(tmp_path / "own.json"))
    obs, infos = env.reset(seed=0)
    assert len(obs) == 2
    assert obs["agent_0"].shape == (733,)
    assert "action_mask" in infos["agent_0"]
    assert gymnasium.make("ndmapf/tiny-solo-v1").observation_space.shape == (733,)


def test_the_world_state_shows_the_walls():
    states = []
    for row in ("..@", "@.."):
        env = parallel_env(Instance.on_grid(["...", row], [(0, 0)], [(0, 2)]), observation="flat")
        env.reset(seed=0)
        states.append(env.state())
        assert env.state_space.contains(states[-1])
    assert not np.array_equal(*states)


@pytest.mark.parametrize("kind", SOURCES)
def test_the_world_state_stays_in_its_space(kind):
    env = parallel_env(SOURCES[kind], state="world", max_cycles=20)
    assert all(env.state_space.contains(env.state()) for _ in random_steps(env))


def test_reset_plays_a_given_instance_once():
    given = preset("tiny", "test")(3)
    env = parallel_env("tiny")
    env.reset(seed=0, options={"instance": given})
    assert env.instance is given
    env.reset()
    assert env.instance is not given
    with pytest.raises(InputError, match="agents"):
        env.reset(options={"instance": preset("grid-mixed")(0)})
    batch = BatchedEnv("tiny", 2)
    batch.reset(seed=0, options={"instance": given})
    assert batch.instances == [given, given]


def test_episodes_with_fewer_agents_equal_those_of_an_env_of_that_size():
    sampler, counts = InstanceSampler(empty_map(5, 5), (2, 5), Delay(0.3)), set()
    env = parallel_env(sampler, max_cycles=8, observation="flat")
    assert len(env.possible_agents) == 5
    for seed in range(8):
        exact = parallel_env(sampler(seed), max_cycles=8, observation="flat")
        for (obs, infos), (expected, wanted) in zip(
            random_steps(env, seed), random_steps(exact, seed), strict=True
        ):
            assert infos == wanted
            assert all(np.array_equal(obs[name], expected[name]) for name in obs)
        counts.add(len(obs))
    assert len(counts) > 2


def test_lifelong_agents_earn_one_for_each_goal():
    shuttle = Instance.on_grid([".."], [(0, 0)], [(0, 1)])
    env = parallel_env(shuttle, on_goal="next", max_cycles=4)
    env.reset(seed=0)
    steps = [env.step({"agent_0": action}) for action in (RIGHT, LEFT, WAIT, RIGHT)]
    assert [step[1]["agent_0"] for step in steps] == [1, 1, 0, 1]
    assert steps[-1][3]["agent_0"]
    assert steps[-1][4]["agent_0"]["result"]["throughput"] == 0.75


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"observation": "vector"}, ValueError),
        ({"infos": "none"}, ValueError),
        ({"on_goal": "leave"}, ValueError),
        ({"view_radios": 3}, TypeError),
        ({"stop_at_goals": "no"}, TypeError),
    ],
)
@pytest.mark.parametrize(
    "make", [parallel_env, TeamEnv, SoloEnv, lambda source, **o: BatchedEnv(source, 2, **o)]
)
def test_arguments_are_checked_when_they_are_given(make, options, error):
    with pytest.raises(error):
        make("tiny", **options)
