"""A task is the same in every form of the env: the argument, then the instance's own, then the default."""

from itertools import combinations

import gymnasium
import numpy as np
import pytest

from ndmapf_env import (
    BatchedEnv,
    Delay,
    InputError,
    Instance,
    InstanceSampler,
    Pause,
    SoloEnv,
    TeamEnv,
    WrongTurn,
    aec_env,
    parallel_env,
    preset,
)
from ndmapf_env.generators import empty_map

WAIT, UP, DOWN, LEFT, RIGHT = range(5)
FORMS = {
    "parallel": parallel_env,
    "aec": lambda source, **options: aec_env(source, **options).unwrapped,
    "batched": lambda source, **options: BatchedEnv(source, 2, **options),
    "team": lambda source, **options: TeamEnv(source, **options)._env,
    "solo": lambda source, **options: SoloEnv(source, **options)._env,
}


def corridor(length, dynamics=None, **options):
    return Instance.on_grid(["." * length], [(0, 0)], [(0, length - 1)], dynamics, **options)


def with_rules(**rules):
    instance = corridor(4)
    instance.env_options = rules
    return instance


def limit_of(instance):
    env = parallel_env(instance)
    before = env.max_cycles
    env.reset(seed=0)
    assert env.max_cycles == before
    return before


@pytest.mark.parametrize("form", FORMS)
def test_an_argument_comes_before_the_instance_s_rule_and_that_before_the_default(form):
    instance = with_rules(on_goal="next", max_cycles=9, stop_at_goals=False)
    rules = FORMS[form](instance, max_cycles=7).rules
    assert (rules.max_cycles, rules.lifelong, rules.stop_at_goals, rules.collision_penalty) == (
        7,
        True,
        False,
        5,
    )
    assert not FORMS[form](lambda seed: instance, on_goal="stay").rules.lifelong
    assert FORMS[form](lambda seed: instance).rules.max_cycles == 9


def test_an_instance_file_keeps_the_rules(tmp_path):
    rules = {"on_goal": "next", "max_cycles": np.int64(9), "on_collision": "block", "shaping": 0.5}
    with_rules(**rules).save(tmp_path / "a.json")
    assert Instance.load(tmp_path / "a.json").env_options == rules
    with pytest.raises(InputError, match="Did you mean 'max_cycles'"):
        with_rules(max_cycle=9)


def test_a_later_instance_with_other_rules_is_refused_unless_an_argument_settles_them():
    other = {"instance": with_rules(on_goal="next")}
    with pytest.raises(InputError, match=r"plays with on_goal='stay'.*pass on_goal"):
        parallel_env(corridor(4)).reset(options=other)
    assert parallel_env(corridor(4), on_goal="stay").reset(options=other)[0]


@pytest.mark.parametrize(
    ("instance", "limit"),
    [
        (corridor(4), 256),
        (corridor(300), 4 * 299),
        (corridor(101, Delay(0.2)), 480),
        (corridor(101, Pause(0.5)), 800),
        (corridor(101, WrongTurn(0.25)), 800),  # Each turn hits a wall.
        (corridor(101, actual=Pause(0.5)), 800),
        (corridor(101, actual=Pause((0, 0.75))), 1600),
        (corridor(4, Delay(0.001, extra=999)), 12_000),
        (corridor(300, next_goals=[[(0, 0)]]), 256),
    ],
)
def test_the_default_step_limit_is_ample_for_the_trip(instance, limit):
    assert limit_of(instance) == limit


def test_each_episode_of_a_sampler_has_the_limit_of_its_instance():
    short, long = corridor(3), corridor(300)
    env = BatchedEnv(lambda seed: long if seed == 1 else short, 2, view_radius=1)
    env.reset(seed=0)
    ends = {}
    for time in range(1, 300):
        *_, infos = env.step(np.array([[WAIT], [RIGHT]]))
        ends |= {copy: (time, result["success"]) for copy, result in infos["result"].items()}
    assert ends == {0: (256, False), 1: (299, True)}


def test_a_preset_s_limit_is_raised_for_a_longer_trip_that_a_reset_gives():
    env = parallel_env("tiny")
    env.reset(options={"instance": corridor(300)})
    assert env.max_cycles == 4 * 299
    env.reset(options={"instance": preset("tiny")(1)})
    assert env.max_cycles == 64


@pytest.mark.parametrize("charge_leaving", [True, False])
def test_a_collision_that_ends_the_episode_pays_no_agent_better_than_the_slowest_finish(charge_leaving):
    # The third agent is at its goal, and may have to step aside later.
    instance = Instance.on_grid(["...."] * 3, [(0, 0), (1, 0), (2, 0)], [(0, 3), (1, 3), (2, 0)])

    def returns(*steps):
        options = {"max_cycles": 8, "collision_penalty": 0, "charge_leaving": charge_leaving}
        env = parallel_env(instance, on_collision="terminate", **options)
        env.reset(seed=0)
        total = sum(np.array(list(env.step(dict(zip(env.agents, step)))[1].values())) for step in steps)
        assert not env.agents
        return total

    slowest = returns(*5 * [(WAIT, WAIT, WAIT)], (RIGHT,) * 3, (RIGHT, RIGHT, WAIT), (RIGHT, RIGHT, LEFT))
    assert (returns((DOWN, UP, WAIT)) <= slowest).all()


def arrays_in(value):
    if isinstance(value, np.ndarray):
        return [value]
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else ()
    return [array for part in parts for array in arrays_in(part)]


@pytest.mark.parametrize("observation", ["dict", "masked", "flat"])
@pytest.mark.parametrize("infos", ["full", "flat"])
@pytest.mark.parametrize("form", ["parallel", "batched"])
def test_no_two_arrays_that_an_env_returns_share_memory(form, infos, observation):
    env = FORMS[form]("tiny-lifelong", observation=observation, infos=infos, max_cycles=2)
    returned = env.reset(seed=0)
    for _ in range(2):
        returned += env.step(np.zeros((2, 4), int) if form == "batched" else dict.fromkeys(env.agents, 0))
    assert not any(np.shares_memory(*pair) for pair in combinations(arrays_in(returned), 2))


@pytest.mark.parametrize("form", ["team", "solo"])
def test_the_gymnasium_ids_have_a_state(form):
    env = gymnasium.make(f"ndmapf/tiny-{form}-v1", state="world").unwrapped
    twin = parallel_env("tiny", state="world")
    env.reset(seed=0)
    twin.reset(seed=0)
    assert np.array_equal(env.state(), twin.state())
    assert env.state() in gymnasium.make(f"ndmapf/tiny-{form}-v1").unwrapped.state_space


def test_a_map_that_does_not_fit_the_state_is_refused_with_a_fix_that_works():
    def second_state(first):
        env = parallel_env(
            InstanceSampler(lambda seed: empty_map(10, 6) if seed else first, 2), state="world"
        )
        env.reset(seed=1)
        return env.state()

    with pytest.raises(InputError, match="Pad that map with walls to at least 10 rows and 10 columns"):
        second_state(empty_map(6, 10))
    assert second_state(empty_map(6, 10) + ["@" * 10] * 4).any()


@pytest.mark.parametrize("task", ["grid-mixed-team", "tiny-lifelong-solo"])
def test_a_time_limit_of_one_s_own_gives_the_result_of_that_limit(task):
    def last_info(env):
        env.reset(seed=0)
        for _ in range(20):
            *_, truncated, info = env.step(np.ones(env.action_space.shape, int))
        assert truncated
        return {key: value for key, value in info.items() if np.ndim(value) == 0}

    wrapped = gymnasium.wrappers.TimeLimit(gymnasium.make(f"ndmapf/{task}-v1"), 20)
    expected = last_info(gymnasium.make(f"ndmapf/{task}-v1", max_episode_steps=20))
    assert expected["cost"] > 0
    assert last_info(wrapped) == expected


@pytest.mark.parametrize("whole", [np.int64, np.uint8, np.int8])
def test_numpy_integers_work_as_integers_do(whole):
    def first_steps(number):
        rows = empty_map(number(12), number(12))
        sampler = InstanceSampler(rows, (number(2), number(3)), Delay(0.5, extra=(number(1), number(2))))
        options = {"view_radius": number(64), "max_cycles": number(100), "observation": "image"}
        batch = BatchedEnv(sampler, number(100), threads=number(1), **options | {"view_radius": number(1)})
        solo = SoloEnv(sampler, learner=number(1), **options)
        solo.reset(seed=number(127))
        return (
            batch.reset(seed=number(127))[0],
            solo.step(number(1))[0],
            preset("tiny")(number(127)).start_indices,
        )

    assert all(map(np.array_equal, first_steps(whole), first_steps(int)))
