import copy

import numpy as np
import pettingzoo
import pytest

from ndmapf_env import BatchedEnv, Delay, Instance, InstanceSampler, TeamEnv, parallel_env
from ndmapf_env.generators import random_map
from tests.support import random_graph

SHRINKING = InstanceSampler(lambda seed: random_map(7 - seed % 3, 6, 0.1, seed=seed), (2, 4), Delay(0.5))


@pytest.mark.parametrize("infos", ["full", "flat"])
@pytest.mark.parametrize("form", ["agents", "world"])
@pytest.mark.parametrize("source", [SHRINKING, "tiny-lifelong", random_graph(1, 8, 3, turns=True)])
def test_each_row_is_the_state_of_the_matching_parallel_env(source, form, infos):
    batch = BatchedEnv(source, 3, state=form, max_cycles=5, infos=infos)
    envs = [parallel_env(source, state=form, max_cycles=5) for _ in range(3)]
    batch.reset(seed=4)
    for row, env in enumerate(envs):
        env.reset(seed=4 + row)
    assert batch.state_space == envs[0].state_space
    rng = np.random.default_rng(0)
    for _ in range(12):
        assert np.array_equal(batch.state(), [env.state() for env in envs])
        actions = rng.integers(batch.action_space.n, size=(3, batch.num_agents))
        final = batch.step(actions)[-1]["final_state"]
        for row, env in enumerate(envs):
            env.step(dict(zip(env.agents, actions[row].tolist())))
            if infos == "full":
                assert (row in final) == (not env.agents)
            if not env.agents:
                assert np.array_equal(final[row], env.state())
                env.reset()
    assert np.array_equal(copy.deepcopy(batch).state(), batch.state())


def test_the_world_state_of_an_agent_in_transit():
    env = BatchedEnv(Instance.on_grid([".."], [(0, 0)], [(0, 1)], Delay(1.0)), 1, state="world", max_cycles=4)
    env.reset(seed=0)
    env.step(np.array([[4]]))
    flags, positions, time, planes = np.split(env.state()[0], [4, 10, 11])
    assert flags.tolist() == [1, 0, 1, 0.5]
    assert positions.tolist() == [0, 0, 0, 0.5, 0, 0.5]
    assert time == 0.25
    assert planes.tolist() == [1, 1, 1, 1, 1, 0, 0, 1]


def test_without_the_option_there_is_a_state_but_no_final_one():
    env = BatchedEnv("tiny", 2, observation="flat", max_cycles=1)
    env.reset(seed=0)
    assert env.state().shape[1:] == parallel_env("tiny", observation="flat").state_space.shape
    assert "final_state" not in env.step(np.zeros((2, 4), int))[-1]


def test_a_lifelong_id_plays_lifelong_goals_on_another_instance():
    instance = Instance.on_grid(["...."], [(0, 0)], [(0, 1)])
    if not hasattr(pettingzoo, "make"):
        pytest.skip("this PettingZoo has no ids")
    assert pettingzoo.make("parallel", "ndmapf/tiny-lifelong-v1", instance=instance).on_goal == "next"


def test_the_pictures_of_a_gymnasium_env_keep_one_size():
    env = TeamEnv(SHRINKING, render_mode="rgb_array")
    shapes = set()
    for seed in range(3):
        env.reset(seed=seed)
        shapes.add(env.render().shape)
    assert len(shapes) == 1
