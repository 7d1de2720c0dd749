import math

import numpy as np
import pytest

from evaluation import BatchPolicy, Expert, LearnedPolicy, compare, demonstrations
from ndmapf_env import Delay, InputError, Instance, InstanceSampler, Pause, WrongTurn, parallel_env
from ndmapf_env.generators import empty_map, maze_map, random_map
from planners import (
    PIBT,
    DeltaPolicyCBS,
    FollowPlan,
    Handshake,
    Independent,
    KRobustCBS,
    LaCAM,
    PlanningFailed,
    PolicyLNS,
    Reactive,
    Shielded,
    Solution,
    validate,
)
from planners.lowlevel.dense.layout import Layout
from planners.offline.cbs import branching
from tests import slow_validator
from tests.planners.offline.test_dpcbs import solved
from tests.support import brute_force_cost, play, random_graph, random_grid, turning

pytestmark = pytest.mark.slow

CORRIDOR = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 2), (0, 3)])  # Only vanishing solves it.


def vanishing(instance):
    return instance.with_on_goal("vanish")


@pytest.mark.parametrize(
    "planner",
    [
        DeltaPolicyCBS(),
        DeltaPolicyCBS(plain=True),
        PolicyLNS(iterations=1),
        KRobustCBS(0),
        LaCAM(iterations=5),
        PIBT(),
        FollowPlan([[(0, 1), (0, 2)], [(0, col) for col in range(4)]]),
    ],
    ids=lambda planner: type(planner).__name__,
)
def test_planners_drive_through_the_goal_of_an_agent_that_has_vanished(planner):
    env = parallel_env(CORRIDOR, on_goal="vanish")
    obs, _ = env.reset(seed=0)
    planner.plan(env.instance)
    while env.agents:
        obs, *_ = env.step(planner.act({name: obs[name] for name in env.agents}))
    assert (env.result()["cost"], env.result()["success"]) == (1 + 3, True)


@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 2, 3),
        lambda s: random_graph(s, 4, longest=3, extra=1),
        lambda s: turning(random_grid(s, 2, 3), s),
    ],
    ids=["grid", "graph", "headings"],
)
def test_the_optimum_equals_brute_force(make):
    checked = 0
    for instance in map(vanishing, map(make, range(25))):
        cost, bound = solved(instance, 60)
        if cost is not None and cost < 10:
            assert brute_force_cost(instance, cost) == pytest.approx(cost)
            assert DeltaPolicyCBS().plan(instance).expected_cost == pytest.approx(cost)
            checked += 1
        else:
            assert brute_force_cost(instance, min(bound - 1e-6, 8)) == math.inf
    assert checked >= 12


@pytest.mark.parametrize("low_level", ["dense", "AO*"])
@pytest.mark.parametrize("options", [{"walls": 0.1}, {"walls": 0.35}, {"turns": True}], ids=str)
def test_the_speed_ups_keep_the_plain_search_s_optimum(options, low_level, monkeypatch):
    monkeypatch.setattr(branching, "_BARRIER_THRESHOLD", 0)
    if low_level == "AO*":
        monkeypatch.setattr(Layout, "suits", lambda graph: False)
    agreed = 0
    for instance in (vanishing(random_grid(seed, 4, 4, 4, **options)) for seed in range(16)):
        (plain, plain_bound), (tuned, tuned_bound) = solved(instance, 100, plain=True), solved(instance, 40)
        assert plain is None or tuned_bound <= plain + 1e-8
        assert tuned is None or plain_bound <= tuned + 1e-8
        if tuned is not None:
            solution = DeltaPolicyCBS().plan(instance)
            assert solution.expected_cost == pytest.approx(tuned_bound, abs=1e-8)
            assert validate(instance, solution).confirms(solution)
            agreed += plain is not None
    assert agreed >= 5


@pytest.mark.parametrize("headings", [None, "random"])
@pytest.mark.parametrize(
    ("dynamics", "risk"),
    [
        (None, 0),
        (Delay(0.3), 0),
        (Delay(0.3, extra=(1, 4)), 0.05),
        (Pause(0.2), 0.05),
        (WrongTurn(0.01), 0.5),
    ],
    ids=str,
)
def test_the_claims_hold_by_both_validators(dynamics, risk, headings):
    for instance in map(
        vanishing, map(InstanceSampler(empty_map(4, 4), 6, dynamics, headings=headings), range(2))
    ):
        for solution in (
            Independent().plan(instance),
            PolicyLNS(risk=risk, iterations=0).plan(instance),
            PolicyLNS(risk=risk, iterations=10).plan(instance),
        ):
            fast, slow = validate(instance, solution), slow_validator.validate(instance, solution)
            assert (fast.safe, fast.costs) == (slow.safe, pytest.approx(slow.costs))
            assert fast.collision_bound == pytest.approx(slow.collision_bound, abs=1e-12)
            assert fast.confirms(solution)


def test_a_solution_for_vanishing_agents_claims_nothing_where_they_stay(tmp_path):
    DeltaPolicyCBS().plan(CORRIDOR, on_goal="vanish").save(tmp_path / "a.npz")
    solution = Solution.load(tmp_path / "a.npz", CORRIDOR)
    assert validate(CORRIDOR, solution).safe
    assert not validate(CORRIDOR, solution, on_goal="stay").safe
    with pytest.raises(InputError, match="these stay"):
        play(solution, CORRIDOR)
    with pytest.raises(PlanningFailed, match="infeasible"):
        DeltaPolicyCBS().plan(CORRIDOR)


def test_a_team_planner_says_that_it_was_not_told():
    instance = Instance.on_grid(["....", "...."], [(0, 0), (1, 0)], [(0, 1), (1, 3)])
    planner = PIBT()
    planner.plan(instance)
    with pytest.raises(InputError, match='on_goal="vanish"'):
        play(planner, instance, on_goal="vanish")


@pytest.mark.parametrize("dynamics", [Delay(0.2), Pause(0.1, steps=(1, 6))], ids=str)
def test_the_baselines_finish_in_a_maze_and_keep_their_tracks(dynamics):
    names = [
        "lacam:iterations=9:replan=true",
        "pibt",
        "careful",
        "talker",
        "reactive",
        "follow:track=local",
        "follow:track=messages",
    ]
    instances = map(InstanceSampler(maze_map(9, 9, 1, loops=0.3), 8, dynamics), range(3))
    results = compare({name: name for name in names}, instances, 2, on_goal="vanish", progress=False)
    assert results.episodes["success"].all()
    assert "found" not in (text := results.to_text())
    assert "on_goal=vanish" in text


@pytest.mark.parametrize(
    "make",
    [
        LearnedPolicy.careful,
        LearnedPolicy.talker,
        Reactive,
        lambda: FollowPlan(track="messages"),
        lambda: Shielded(LearnedPolicy.generalist()),
        lambda: Handshake(LearnedPolicy.careful()),
        lambda: LaCAM(iterations=9),
    ],
)
def test_a_batch_plays_the_episodes_of_a_step_loop(make):
    instances = [
        InstanceSampler(random_map(8, 8, 0.1), 8, Delay(0.2), headings=rule)(0) for rule in (None, "random")
    ]
    together, singly = (
        compare(
            {"m": make()}, instances, 3, on_goal="vanish", observation_fn=function, progress=False
        ).episodes
        for function in (None, lambda obs, rng: obs)
    )
    assert together["cost"].tolist() == singly["cost"].tolist()


def test_a_batch_policy_keeps_a_row_for_each_agent():
    sizes = []
    policy = BatchPolicy(lambda rows: sizes.append(len(rows)) or np.full(len(rows), 4))
    assert play(policy, CORRIDOR, on_goal="vanish")["success"]
    assert sizes == [2, 2, 2]


def test_demonstrations_and_experts_follow_the_agents_that_are_left():
    rows = demonstrations("pibt", CORRIDOR, 1, on_goal="vanish")
    assert (rows["agent"].ravel().tolist(), rows["terminated"].tolist()) == (
        [0, 1, 1, 1],
        [True, False, False, True],
    )
    env, expert = parallel_env(CORRIDOR, on_goal="vanish"), Expert()
    env.reset(seed=0)
    while env.agents:
        env.step(expert.actions(env))
    assert env.result()["cost"] == 4


@pytest.mark.parametrize(
    "method", ["dpcbs", "reactive", "careful", "follow:track=local", "talker", "pibt", "lacam"]
)
def test_an_agent_that_starts_on_its_goal_holds_nobody_up_for_long_by_pogema_s_rules(method):
    instance = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 1), (0, 3)])
    instance.env_options = {"on_goal": "vanish", "on_collision": "block", "ties": "index"}
    results = compare({"it": method}, [instance], 2, progress=False)
    assert results.errors() == []
    assert results.episodes["success"].all()
