"""Solutions that begin to play in mid-episode, and what ended a search."""

import pickle
import warnings

import pytest

from evaluation import compare
from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn, parallel_env
from ndmapf_env.generators import empty_map, random_map
from planners import DeltaPolicyCBS, KRobustCBS, LaCAM, PlanningFailed, PolicyLNS, Solution

pytestmark = pytest.mark.slow

CROSSING = ["@@.@@", "@@.@@", ".....", "@@.@@", "@@.@@"]
STARTS, GOALS = [(2, 0), (0, 2)], [(2, 4), (4, 2)]
DRIVE_UP_AND_WAIT = [(4, 2), (0, 0), (0, 0)]


def driven(actions, dynamics=None):
    env = parallel_env(Instance.on_grid(CROSSING, STARTS, GOALS, dynamics))
    obs, infos = env.reset(seed=0)
    for joint in actions:
        obs, *_, infos = env.step(dict(zip(env.agents, joint)))
    return env, obs, [info["vertex"] for info in infos.values()]


def finish(env, obs, agent):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        while env.agents:
            obs, *_, infos = env.step(agent.act(obs))
    return infos["agent_0"]["result"]


@pytest.mark.parametrize("planner", [DeltaPolicyCBS(), PolicyLNS(iterations=5), KRobustCBS(0)])
def test_a_solution_planned_in_mid_episode_counts_its_time_from_there_in_each_episode(planner):
    for waits in (0, 3):
        env, obs, vertices = driven(DRIVE_UP_AND_WAIT + [(0, 0)] * waits)
        if waits == 0:
            planner.plan(Instance.on_grid(CROSSING, vertices, GOALS))
        result = finish(env, obs, planner)
        assert result["success"]
        assert result["cost"] == 2 * (3 + waits) + 3 + 4


def test_a_solution_that_takes_over_refuses_unless_it_could_have_led_there():
    instance = Instance.on_grid(CROSSING, STARTS, GOALS)
    solution = DeltaPolicyCBS().plan(instance)
    first_step = tuple(solution.action(agent, STARTS[agent], 0) for agent in range(2))
    env, obs, _ = driven([first_step])
    assert finish(env, obs, solution)["success"]
    for agent in (solution, DeltaPolicyCBS().plan(instance), KRobustCBS().plan(instance)):
        with pytest.raises(ValueError, match="at time 3 from a state that its proof does not cover"):
            agent.act(driven(DRIVE_UP_AND_WAIT)[1])


def test_planning_again_while_an_agent_is_in_transit_refuses():
    _, obs, vertices = driven([(0, 0), (0, 0), (4, 0)], Delay(1.0))
    solution = DeltaPolicyCBS().plan(Instance.on_grid(CROSSING, vertices, GOALS, Delay(1.0)))
    with pytest.raises(ValueError, match="no agent is in transit"):
        solution.act(obs)


def test_six_agents_in_a_tight_spot_are_solved_by_their_joint_states():
    starts = [(0, 0), (0, 1), (0, 2), (1, 2), (1, 1), (1, 0)]
    instance = Instance.on_grid(["....", "...@"], starts, [starts[1], starts[0], *starts[2:]])
    solution = PolicyLNS(iterations=1).plan(instance)
    assert solution.optimal
    assert solution.expected_cost > 2 * len(starts)


def test_a_solution_says_what_stopped_its_search(tmp_path):
    easy = Instance.on_grid(CROSSING, STARTS, GOALS, Delay(0.2))
    hard = InstanceSampler(random_map(16, 16), 30, Delay(0.2))(0)
    assert DeltaPolicyCBS().plan(easy).stopped_by == "proof"
    assert PolicyLNS(0.3).plan(hard).stopped_by == DeltaPolicyCBS(0.3).plan(hard).stopped_by == "time"
    PolicyLNS(iterations=2).plan(hard).save(tmp_path / "solution.npz")
    assert Solution.load(tmp_path / "solution.npz", hard).stopped_by == "iterations"


@pytest.mark.parametrize("planner", [DeltaPolicyCBS, PolicyLNS, LaCAM])
def test_a_failure_names_the_limit_to_raise(planner):
    crowd = InstanceSampler(empty_map(200, 200), 300, Delay(0.2))(0)
    with pytest.raises(PlanningFailed, match=r"memory limit.*Raise memory_limit") as failure:
        planner(memory_limit=0.01).plan(crowd)
    copied = pickle.loads(pickle.dumps(failure.value))
    assert (copied.reason, copied.stopped_by) == ("timeout", "memory")


def test_jobs_say_what_stopped_each_search():
    drifting = InstanceSampler(empty_map(8, 8), 8, WrongTurn(0.1))(0)
    swap = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])
    methods = {"dpcbs": DeltaPolicyCBS(0.3), "pibt": "pibt"}
    with pytest.warns(UserWarning, match="no safe solution so far"):
        jobs = compare(methods, [drifting, swap], 1, progress=False).jobs
    assert jobs["stopped_by"].tolist() == ["time", "proof", "", ""]
    assert "risk=" in jobs["message"][0]


@pytest.mark.parametrize("has_played", [False, True])
def test_a_solution_that_takes_over_in_transit_refuses_even_if_it_could_have_led_there(has_played):
    solution = DeltaPolicyCBS().plan(Instance.on_grid(CROSSING, STARTS, GOALS, Delay(1.0)))
    if has_played:
        finish(*driven([], Delay(1.0))[:2], solution)
    first_step = tuple(solution.action(agent, STARTS[agent], 0) for agent in range(2))
    with pytest.raises(ValueError, match="no agent is in transit"):
        solution.act(driven([first_step], Delay(1.0))[1])
