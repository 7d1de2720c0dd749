import math

import numpy as np
import pytest

from evaluation import Expert, compare
from ndmapf_env import (
    BatchedEnv,
    Delay,
    InputError,
    Instance,
    InstanceSampler,
    Pause,
    WrongTurn,
    parallel_env,
    preset,
)
from ndmapf_env.generators import empty_map, maze_map, random_map
from planners import DeltaPolicyCBS, Independent, KRobustCBS, LaCAM, PolicyLNS, Solution, validate
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.classical.lacam import ConfigurationSearch
from planners.classical.schedule import Schedule
from planners.lowlevel.dense.layout import Layout
from planners.offline.cbs import branching
from tests import slow_validator
from tests.planners.offline.test_dpcbs import solved
from tests.support import brute_force_cost, play, random_grid, turning

pytestmark = pytest.mark.slow

WAIT, UP, DOWN, LEFT, RIGHT = range(5)


def test_the_follower_loses_the_step_in_which_the_leader_turns():
    instance = Instance.on_grid(
        ["..."], [(0, 1), (0, 0)], [(0, 2), (0, 1)], Delay(0.5), headings=["up", "right"]
    )
    solution = DeltaPolicyCBS().plan(instance)
    assert (solution.expected_cost, solution.optimal) == (pytest.approx(2.5 + 2.5), True)
    assert [solution.action(1, (0, 0), time, "right") for time in (0, 1)] == [WAIT, RIGHT]


def test_the_optimum_equals_brute_force():
    checked = 0
    for seed in range(24):
        instance = turning(random_grid(seed, 2, 3), seed)
        cost, bound = solved(instance, 60)
        if cost is not None and cost < 10:
            assert brute_force_cost(instance, cost) == pytest.approx(cost)
            checked += cost > instance.costs_alone().sum() + 1e-9
        else:
            assert brute_force_cost(instance, min(bound - 1e-6, 8)) == math.inf
    assert checked >= 4


@pytest.mark.parametrize("low_level", ["dense", "AO*"])
@pytest.mark.parametrize("options", [{"walls": 0.1}, {"walls": 0.35}, {"turns": True}], ids=str)
def test_the_speed_ups_keep_the_plain_search_s_optimum(options, low_level, monkeypatch):
    monkeypatch.setattr(branching, "_BARRIER_THRESHOLD", 0)
    if low_level == "AO*":
        monkeypatch.setattr(Layout, "suits", lambda graph: False)
    agreed = 0
    for seed in range(16):
        instance = turning(random_grid(seed, 4, 4, 3, **options), seed)
        (plain, plain_bound), (tuned, tuned_bound) = solved(instance, 100, plain=True), solved(instance, 40)
        assert plain is None or tuned_bound <= plain + 1e-8
        assert tuned is None or plain_bound <= tuned + 1e-8
        if tuned is not None:
            solution = DeltaPolicyCBS().plan(instance)
            assert solution.expected_cost == pytest.approx(tuned_bound, abs=1e-8)
            assert validate(instance, solution).confirms(solution)
            agreed += plain is not None
    assert agreed >= 5


@pytest.mark.parametrize("dynamics", [Delay(0.3), Pause(0.1, steps=(1, 3)), WrongTurn(0.02)], ids=str)
def test_the_validator_agrees_with_the_slow_one(dynamics):
    for instance in map(InstanceSampler(random_map(4, 4, 0.1), 3, dynamics, headings="random"), range(3)):
        for solution in (Independent().plan(instance), PolicyLNS(risk=0.3, iterations=5).plan(instance)):
            fast, slow = validate(instance, solution), slow_validator.validate(instance, solution)
            assert (fast.safe, fast.costs) == (slow.safe, pytest.approx(slow.costs))
            assert fast.collision_bound == pytest.approx(slow.collision_bound, abs=1e-12)
            assert fast.confirms(solution)


@pytest.mark.parametrize(
    ("dynamics", "risk"), [(Delay(0.3), 0), (Delay(0.3, extra=(1, 4)), 0.05), (Pause(0.2), 0.05)], ids=str
)
def test_the_claims_for_a_crowd_hold(dynamics, risk):
    for instance in map(InstanceSampler(empty_map(5, 5), 9, dynamics, headings="random"), range(4)):
        solution = PolicyLNS(risk=risk, iterations=20).plan(instance)
        assert validate(instance, solution).confirms(solution)


@pytest.mark.parametrize("dynamics", [Delay(0.4, extra=(1, 3)), Pause(0.3)], ids=str)
def test_a_hasty_schedule_knows_its_cost_although_agents_pass_their_goals(dynamics):
    for instance in map(InstanceSampler(empty_map(4, 4), 8, dynamics, headings="random"), range(6)):
        problem = ClassicalInstance(instance, Budget.unlimited())
        plan = ConfigurationSearch(problem, problem.starts, np.ones(1, np.uint64)).run(
            Budget.unlimited(), 10**6
        )
        schedule = Schedule(problem, plan, 0.3)
        figures = {"expected_cost": 0, "lower_bound": 0, "collision_bound": 1}
        check = validate(instance, Solution(instance=instance, policies=schedule.policies(), **figures))
        assert check.expected_cost == pytest.approx(schedule.expected_cost)


def test_a_function_gets_the_heading_if_it_asks():
    instance = Instance.on_grid([".."], [(0, 0)], [(0, 1)], headings=["left"])
    assert validate(instance, lambda agent, vertex, time: RIGHT * (vertex == (0, 0)), 0).costs == [3]

    def never_moves(agent, vertex, time, heading):
        return RIGHT * (heading != "right")

    assert validate(instance, never_moves, 0).costs == [math.inf]


def test_a_robust_plan_counts_its_turns():
    instance = Instance.on_grid(["..."], [(0, 1), (0, 0)], [(0, 2), (0, 1)], headings=["left", "right"])
    plan = KRobustCBS(k=1).plan(instance)
    assert plan.expected_cost == play(plan, instance)["cost"] == 3 + 4


def test_a_solution_is_saved_and_fits_only_its_own_headings(tmp_path):
    instance = preset("tiny-headings")(0)
    DeltaPolicyCBS().plan(instance).save(tmp_path / "a.npz")
    assert play(Solution.load(tmp_path / "a.npz", instance), instance)["success"]
    plain = Instance(instance.graph.plain, instance.starts, instance.goals)
    for planner in (DeltaPolicyCBS(), LaCAM(iterations=0)):
        planner.plan(plain)
        with pytest.raises(InputError, match="only one of the two has headings"):
            play(planner, instance)


def test_lacam_takes_the_way_with_the_fewest_turns():
    instance = Instance.on_grid(empty_map(4, 4), [(0, 0)], [(3, 3)], headings=["down"])
    planner = LaCAM(iterations=20)
    planner.plan(instance)
    assert play(planner, instance)["cost"] == len(planner.paths[0]) - 1 == 6 + 1


@pytest.mark.parametrize("method", ["careful", "talker", "reactive", "pibt", "follow:track=local"])
def test_the_baselines_finish_in_a_maze(method):
    instances = map(InstanceSampler(maze_map(11, 11), 5, Delay(0.2), headings="random"), range(3))
    assert compare({"m": method}, instances, 2, progress=False).episodes["success"].all()


def test_an_expert_takes_over_from_random_turns():
    env, expert = BatchedEnv("tiny-headings", 8, mask="right_of_way", max_cycles=999), Expert()
    env.reset(seed=0)
    for actions in np.random.default_rng(0).integers(5, size=(5, 8, 4)):
        env.step(actions)
    ends = [end for _ in range(60) for end in env.step(expert.actions(env))[4]["result"].values()]
    assert len(ends) >= 8
    assert all(end["success"] for end in ends)


def test_a_learned_policy_keeps_its_direction_through_a_reversal():
    from evaluation import LearnedPolicy

    instance = Instance.on_grid(empty_map(5, 5), [(2, 2)], [(2, 0)], headings=["right"])
    policy, env = LearnedPolicy.careful(deterministic=True), parallel_env(instance)
    policy.plan(instance)
    obs, _ = env.reset(seed=0)
    actions = []
    while env.agents:
        actions.append(policy.act(obs))
        obs, *_ = env.step(actions[-1])
    assert [own["agent_0"] for own in actions] == [LEFT] * 4
