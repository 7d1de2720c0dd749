import random

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import api_test, parallel_api_test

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
    pogema_instances,
)
from ndmapf_env.generators import empty_map
from ndmapf_env.sim.observation import has_vanished
from tests.support import crowded_grid, random_graph, turning

WAIT, UP, DOWN, LEFT, RIGHT = range(5)
STEPS = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
CORRIDOR = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 2), (0, 3)])
CROWD = InstanceSampler(empty_map(3, 3), 4, Delay(0.3))


def started(instance=CORRIDOR, **options):
    env = parallel_env(instance, on_goal="vanish", **options)
    env.reset(seed=0)
    return env


def test_an_agent_is_terminated_at_its_goal_and_the_next_drives_through():
    env = started()
    obs, rewards, terminations, _, _ = env.step({"agent_0": RIGHT, "agent_1": RIGHT})
    assert (terminations, env.agents) == ({"agent_0": True, "agent_1": False}, ["agent_1"])
    assert obs["agent_1"]["view"][1].sum() == 1
    assert [bool(has_vanished(own)) for own in obs.values()] == [True, False]
    obs, rewards, *_ = env.step(
        {"agent_0": LEFT, "agent_1": RIGHT}
    )  # An action for one that has left is ignored.
    assert (list(obs), rewards) == (["agent_1"], {"agent_1": -1})
    result = env.step({"agent_1": RIGHT})[4]["agent_1"]["result"]
    assert (result["cost"], result["success"], env.agents) == (1 + 3, True, [])


def test_it_occupies_its_goal_at_the_moment_of_landing():
    instance = Instance.on_grid(["...."], [(0, 0), (0, 2)], [(0, 1), (0, 0)])
    infos = started(instance).step({"agent_0": RIGHT, "agent_1": LEFT})[4]
    assert [info["collided"] for info in infos.values()] == [True, True]


def test_an_agent_that_starts_on_its_goal_is_in_nobody_s_way():
    env = started(Instance.on_grid(["..."], [(0, 1), (0, 0)], [(0, 1), (0, 2)]))
    assert env.agents == ["agent_0", "agent_1"]
    _, rewards, terminations, _, infos = env.step({"agent_0": LEFT, "agent_1": RIGHT})
    assert (rewards["agent_0"], terminations["agent_0"], infos["agent_1"]["collided"]) == (0, True, False)


def test_only_those_who_are_left_are_truncated():
    _, _, terminations, truncations, _ = started(max_cycles=1).step({"agent_0": RIGHT, "agent_1": WAIT})
    assert (list(terminations.values()), list(truncations.values())) == ([True, False], [False, True])


def test_the_episode_ends_with_its_last_agent_whatever_stop_at_goals():
    env = started(stop_at_goals=False)
    assert [bool(env.step(dict.fromkeys(env.agents, RIGHT)) and env.agents) for _ in range(3)] == [
        True,
        True,
        False,
    ]


@pytest.mark.filterwarnings("ignore:Observation", "ignore:.*recommend", "ignore:Agents have different")
def test_the_libraries_checks_pass():
    parallel_api_test(parallel_env(CROWD, on_goal="vanish"), 200)
    api_test(aec_env(CROWD, on_goal="vanish", observation="flat"), 200)
    for form in (TeamEnv, SoloEnv):
        check_env(form(CROWD, on_goal="vanish", observation="flat"), skip_render_check=True)


def test_the_team_s_episode_ends_with_the_last_agent_and_a_learner_s_with_its_own():
    team, solo = TeamEnv(CORRIDOR, on_goal="vanish"), SoloEnv(CORRIDOR, on_goal="vanish")
    team.reset(seed=0), solo.reset(seed=0)
    assert [team.step([LEFT if step else RIGHT, RIGHT])[1:3] for step in range(3)] == [
        (-2, False),
        (-1, False),
        (-1, True),
    ]
    *_, terminated, _, info = solo.step(RIGHT)
    assert (terminated, info["is_success"]) == (True, True)
    with pytest.raises(InputError, match="has ended"):
        solo.step(WAIT)


@pytest.mark.parametrize("on_collision", ["count", "terminate", "block"])
@pytest.mark.parametrize(
    "source", [CROWD, random_graph(1, agents=3), turning(CROWD(0))], ids=["grid", "graph", "headings"]
)
def test_the_batched_env_plays_the_episodes_of_the_parallel_env(source, on_collision):
    options = {"on_goal": "vanish", "on_collision": on_collision, "max_cycles": 30}
    batch, env, rng = (
        BatchedEnv(source, 1, **options),
        parallel_env(source, **options),
        np.random.default_rng(0),
    )
    batch.reset(seed=0), env.reset(seed=0)
    for _ in range(150):
        actions = rng.integers(batch.action_space.n, size=(1, batch.num_agents))
        seen, rewards, *_, infos = batch.step(actions)
        obs, own, *_ = env.step(dict(zip(env.possible_agents, actions[0])))
        active = infos["active"][0]
        assert [name in obs for name in env.possible_agents] == active.tolist()
        assert (rewards[0, active].tolist(), rewards[0, ~active].any()) == (list(own.values()), False)
        if env.agents:
            assert np.array_equal(seen["view"][0, active], [one["view"] for one in obs.values()])
            assert np.array_equal(has_vanished(seen), infos["vanished"])
        else:
            assert infos["result"][0] == env.result()
            env.reset()


@pytest.mark.parametrize("mask", ["right_of_way", "handshake"])
def test_the_masks_and_the_neighbours_ignore_those_who_have_vanished(mask):
    env = started(mask=mask, neighbours=1)
    infos = env.step({"agent_0": RIGHT, "agent_1": WAIT})[4]
    assert infos["agent_1"]["neighbours"].tolist() == [-1]
    assert [env.step({"agent_1": RIGHT})[4]["agent_1"]["vertex"] for _ in range(3)] == [
        (0, 1),
        (0, 2),
        (0, 3),
    ]
    for seed in range(4):
        batch = BatchedEnv(crowded_grid(seed, "patches"), 16, on_goal="vanish", mask=mask)
        batch.reset(seed=0)
        for actions in np.random.default_rng(0).integers(5, size=(100, 16, batch.num_agents)):
            assert not batch.step(actions)[4]["collided"].any()


def soft_step(cells, actions, is_free):
    """POGEMA's soft collisions: nobody swaps, and a contested cell goes to the lowest index."""
    aims = {agent: tuple(np.add(cell, STEPS[actions[agent]]).tolist()) for agent, cell in cells.items()}
    aims = {agent: aim if is_free(aim) else cells[agent] for agent, aim in aims.items()}
    swaps = [
        one for one in cells for other in cells if (aims[one], aims[other]) == (cells[other], cells[one])
    ]
    aims |= {agent: cells[agent] for agent in swaps}
    while losers := [
        one
        for one in cells
        for other in cells
        if aims[one] == aims[other] != cells[one]
        and one != other
        and (other < one or aims[other] == cells[other])
    ]:
        aims |= {agent: cells[agent] for agent in losers}
    return aims


def test_a_pogema_file_with_finish_plays_by_pogema_s_rules(tmp_path):
    rules = "collision_system: soft, on_target: finish, size: 5, density: 0.1, num_agents: 9"
    (file := tmp_path / "a.yaml").write_text(f"environment: {{{rules}, seed: {{grid_search: [0, 1, 2]}}}}")
    rng = random.Random(0)
    for instance in pogema_instances(file):
        env, cells = parallel_env(instance), dict(enumerate(instance.starts))
        env.reset(seed=0)
        while env.agents:
            actions = {agent: rng.randrange(5) for agent in cells}
            infos = env.step({f"agent_{agent}": action for agent, action in actions.items()})[4]
            cells = soft_step(cells, actions, instance.graph.names.__contains__)
            assert [info["vertex"] for info in infos.values()] == list(cells.values())
            cells = {agent: cell for agent, cell in cells.items() if cell != instance.goals[agent]}
        assert len(cells) < 9


@pytest.mark.parametrize(("action", "stays", "reached"), [(WAIT, False, (0, 0)), (RIGHT, True, (0, 1))])
def test_by_pogema_s_rules_an_agent_that_starts_on_its_goal_plays_the_first_step(action, stays, reached):
    instance = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 1), (0, 3)])
    env = started(instance, on_collision="block", ties="index")
    infos = env.step({"agent_0": action, "agent_1": RIGHT})[4]
    assert ("agent_0" in env.agents) == stays
    assert infos["agent_1"]["vertex"] == reached


def test_a_picture_shows_an_agent_until_it_has_landed():
    env = started(render_mode="ansi")
    pictures = [env.step(dict.fromkeys(env.agents, RIGHT)) and env.render() for _ in range(2)]
    assert [picture.splitlines()[1] for picture in pictures] == [". B A b", ". . B b"]
