import copy
import math
import pickle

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
    WrongTurn,
    draws,
    parallel_env,
)
from ndmapf_env.generators import empty_map
from ndmapf_env.model.grid import Grid

RIGHT = 4
RING = [(at, (at + 1) % 6) for at in range(6)]


def trajectory(instance, seed=0, **options):
    env, rng = parallel_env(instance, max_cycles=30, **options), np.random.default_rng(0)
    env.reset(seed=seed)
    steps = []
    while env.agents:
        obs = env.step({name: rng.integers(instance.graph.num_actions) for name in env.agents})[0]
        steps.append([own["vertex"][0] for own in obs.values()])
    return steps


@pytest.mark.parametrize("world", [empty_map(4, 4), RING], ids=["grid", "graph"])
@pytest.mark.parametrize("actual", [[], Delay(0.5, extra=3), Pause(0.3), Pause((0.3, 0.3))], ids=repr)
def test_the_env_draws_from_the_actual_dynamics(world, actual):
    as_a_model = Pause(0.3) if isinstance(actual, Pause) else actual
    surprised = InstanceSampler(world, 3, Delay(0.1), actual=actual)(0)
    assert trajectory(surprised) == trajectory(InstanceSampler(world, 3, as_a_model)(0))


@pytest.mark.parametrize(("world", "mask"), [(empty_map(4, 4), "right_of_way"), (RING, "walls")])
def test_the_first_observation_and_the_state_come_from_the_model(world, mask):
    def first(actual):
        env = parallel_env(InstanceSampler(world, 3, actual=actual), mask=mask, state="world")
        return env.reset(seed=0)[0], env.state()

    np.testing.assert_equal(first([Pause((0, 0.5), steps=9), Delay(0.4)]), first(None))


def test_shaping_comes_from_the_model():
    env = parallel_env(Instance.on_grid(["..."], [(0, 0)], [(0, 2)], Delay(0.5), actual=[]), shaping=1)
    env.reset(seed=0)
    assert env.step({"agent_0": RIGHT})[1]["agent_0"] == pytest.approx(-1 + 1.5)


def test_each_agent_has_its_own_rate_for_a_whole_episode():
    starts, goals = ([(row, col) for row in range(4)] for col in (0, 2999))
    env = parallel_env(
        Instance.on_grid(empty_map(4, 3000), starts, goals, actual=Pause((0.1, 0.9))), max_cycles=2000
    )
    for seed in (0, 1):
        env.reset(seed=seed)
        while env.agents:
            obs = env.step(dict.fromkeys(env.agents, RIGHT))[0]
        failures = [1 - own["vertex"][0] % 3000 / 2000 for own in obs.values()]
        assert failures == pytest.approx(0.1 + 0.8 * draws.uniforms(seed, draws.LEVELS, 4), abs=0.04)


@pytest.mark.parametrize("kind", [Delay, Pause, WrongTurn])
def test_an_agents_probabilities_are_those_of_its_own_p(kind):
    others = [one(0.2) for one in (Delay, Pause, WrongTurn) if one is not kind]
    actual = InstanceSampler(empty_map(3, 3), 1, actual=[kind((0, 0.4)), *others])(0).actual_dynamics
    own = Grid(empty_map(3, 3), [kind(0.04), *others]).outcomes.probability
    assert actual.graph.outcomes.probability + (0.1 - 0.5) * actual.spread == pytest.approx(own)


@pytest.mark.parametrize(
    ("actual", "step"),
    [
        ([], 1),
        (Delay((0, 0.5), extra=2), 1.5),
        (Pause((0, 0.5)), 2 * math.log(2)),  # the mean of 1 / (1 - p), which is more than 1 / 0.75
        (Pause((0, 0.99)), math.log(100) / 0.99),
    ],
)
def test_the_cost_alone_is_the_mean_over_the_range(actual, step):
    instance = Instance.on_grid(["...."], [(0, 0)], [(0, 3)], Delay(0.9), actual=actual)
    assert instance.costs_alone() == pytest.approx([3 * step])


def test_the_batched_env_and_a_copy_play_the_same_episodes():
    sampler = InstanceSampler(empty_map(4, 4), 3, Pause(0.25), actual=Pause((0, 0.5), steps=2))
    batched, single = BatchedEnv(sampler, 2, max_cycles=6), parallel_env(sampler, max_cycles=6)
    batched.reset(seed=4)
    single.reset(seed=5)
    for actions in np.random.default_rng(0).integers(0, 5, (20, 2, 3)):
        single = pickle.loads(pickle.dumps(single))
        obs = single.step(dict(zip(single.agents, actions[1])))[0]
        obs = obs if single.agents else single.reset()[0]
        assert batched.step(actions)[0]["vertex"][1].tolist() == [
            own["vertex"].tolist() for own in obs.values()
        ]


def test_teammates_are_told_the_model_alone():
    class Spy:
        def plan(self, instance):
            told.append(instance)

        def act(self, obs):
            return dict.fromkeys(obs, 0)

    told = []
    SoloEnv(InstanceSampler(empty_map(3, 3), 2, actual=Pause(0.123)), teammates=Spy()).reset(seed=0)
    assert told[0].actual is None
    assert b"Pause" not in pickle.dumps(told[0])


@pytest.mark.parametrize("world", [empty_map(3, 3), RING], ids=["grid", "graph"])
def test_the_actual_dynamics_count_in_the_fingerprint_and_survive_a_file(world, tmp_path):
    fingerprints = set()
    for actual in (None, [], [Pause(0.25)], [Pause((0, 0.5))], [Pause((0.1, 0.4)), Delay(0.5, extra=(1, 3))]):
        instance = InstanceSampler(world, 2, Delay(0.1), actual=actual)(0)
        instance.save(tmp_path / "one.json")
        loaded = Instance.load(tmp_path / "one.json")
        assert loaded.actual == (None if actual is None else tuple(actual))
        assert loaded.fingerprint == copy.deepcopy(instance).fingerprint
        assert loaded.without_actual().fingerprint == InstanceSampler(world, 2, Delay(0.1))(0).fingerprint
        fingerprints.add(loaded.fingerprint)
    assert len(fingerprints) == 5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: 0.2, "actual must be None"),
        (lambda: Pause((0.5, 0.1)), "wrong way round"),
        (lambda: Pause((0, 0.1, 0.2)), "a number or a range"),
        (lambda: WrongTurn((0, 0.6)), "WrongTurn probability"),
        (lambda: Pause((0, 1)), "must end below 1"),
        (lambda: [Pause((0, 0.1)), Delay((0, 0.1))], "Only one"),
        (lambda: Pause(1), "under the actual dynamics"),
    ],
)
def test_bad_actual_dynamics_name_their_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        Instance.on_grid(["..."], [(0, 0)], [(0, 2)], actual=make())
