"""The classical core, held to plain breadth-first search and to the validator."""

import itertools
import math

import numpy as np
import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn
from ndmapf_env.draws import new_rng_state
from ndmapf_env.generators import maze_map, random_map
from planners import Solution, validate
from planners.budget import Budget
from planners.classical.guidance import GuidanceWeights, guide
from planners.classical.instance import ClassicalInstance
from planners.classical.joint_astar import JointSearch
from planners.classical.lacam import ConfigurationSearch
from planners.classical.path_lns import NominalDurations, PathLNS
from planners.classical.plan import retimed
from planners.classical.safe_intervals import Starts
from planners.classical.schedule import Schedule
from tests.support import brute_force_cost, certain, random_graph, random_grid

FOREVER = Budget.unlimited()


def has_a_plan(instance):
    moves = [sorted({aim for aim in aims if aim >= 0}) for aims in instance.graph.outcomes.intended.tolist()]
    seen, stack = set(), [tuple(instance.start_indices.tolist())]
    while stack:
        if (here := stack.pop()) not in seen:
            seen.add(here)
            for there in itertools.product(*(moves[vertex] for vertex in here)):
                edges = {frozenset(step) for step in zip(here, there)}
                if len(set(there)) == len(edges) == len(here):
                    stack.append(there)
    return tuple(instance.goal_indices.tolist()) in seen


def at_rest(problem):
    return Starts.at_rest(problem.starts, problem.headings)


def first_plan(problem, proposals=10**7):
    return ConfigurationSearch(problem, problem.starts, new_rng_state(0)).run(FOREVER, proposals)


def check_claims(instance, problem, plan):
    """On unit steps: it leads home, and no outcome of one agent's move can meet another's."""
    plan, graph = retimed(problem.tables, plan, np.ones(problem.tables.moves.shape)), instance.graph
    moves = {(agent, time): action for agent, time, action in zip(plan.agent, plan.begin, plan.action)}
    vertices = instance.start_indices.tolist()
    for time in range(int(plan.begin.max(initial=0)) + 1):
        held = []
        for agent, vertex in enumerate(vertices):
            action = moves.get((agent, time), 0)
            targets = {target for _, target, _ in graph.outcomes_of(vertex, action)}
            held += {frozenset(place) for target in targets for place in ([target], [vertex, target])}
            vertices[agent] = int(problem.tables.moves["aim"][vertex, action])
        assert len(held) == len(set(held))
    assert vertices == instance.goal_indices.tolist()


def check_schedule(instance, problem, plan):
    schedule = Schedule(problem, plan)
    figures = {"expected_cost": schedule.expected_cost, "lower_bound": 0, "collision_bound": 0}
    solution = Solution(instance=instance, policies=schedule.policies(), **figures)
    assert validate(instance, solution).confirms(solution)
    return schedule.expected_cost


@pytest.mark.parametrize(
    "make",
    [lambda s: random_grid(s, 3, 3, 3, walls=0.3), lambda s: random_graph(s, 6, 4, extra=1)],
    ids=["grid", "graph"],
)
def test_lacam_finds_a_plan_exactly_where_there_is_one_and_its_schedule_is_safe(make):
    solvable = 0
    for instance in map(make, range(60)):
        problem = ClassicalInstance(instance, FOREVER)
        search = ConfigurationSearch(problem, problem.starts, new_rng_state(0))
        plan = search.run(FOREVER, 10**7)
        assert (plan is not None) == has_a_plan(instance) == (not search.exhausted)
        if plan is not None:
            check_claims(instance, problem, plan)
            check_schedule(instance, problem, plan)
            solvable += 1
    assert 10 < solvable < 55


def test_a_follower_is_scheduled_behind_the_latest_run_of_its_leader():
    instance = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 3), (0, 2)], Delay(0.5))
    problem = ClassicalInstance(instance, FOREVER)
    # The leader leaves (0, 2) at time 2 at the latest. The follower sets off for it then: 3 + (2 + 1.5).
    assert check_schedule(instance, problem, first_plan(problem)) == pytest.approx(6.5)


def test_agents_on_a_full_cycle_go_together():
    ring = [(0, 0), (0, 1), (1, 1), (1, 0)]
    instance = Instance.on_grid(["..", ".."], ring, ring[2:] + ring[:2], Delay(0.5))
    problem = ClassicalInstance(instance, FOREVER)
    # All wait out the first move's delay, and then take the second: 2 + 1.5 each.
    assert check_schedule(instance, problem, first_plan(problem)) == pytest.approx(4 * 3.5)


def test_an_infeasible_corner_is_proven_so_beside_a_large_team():
    rows = ["..@" + "." * 12] + ["@@@" + "." * 12] * 11
    crowd = [(row, col) for row in range(4) for col in range(3, 15)]
    instance = Instance.on_grid(rows, [*crowd, (0, 0), (0, 1)], [*crowd[::-1], (0, 1), (0, 0)])
    problem = ClassicalInstance(instance, FOREVER)
    search = ConfigurationSearch(problem, problem.starts, new_rng_state(0))
    assert search.run(FOREVER, 1000) is None
    assert search.exhausted


@pytest.mark.parametrize(
    "make",
    [
        InstanceSampler(random_map(10, 10), 25, Delay(0.2)),
        InstanceSampler(maze_map(11, 11), 12, Delay(0.1, extra=(1, 6))),
        lambda s: random_graph(s, 30, 8, longest=9, extra=40),
    ],
    ids=["crowd", "stalls", "graph"],
)
def test_improved_plans_stay_safe_and_cost_about_their_estimate(make):
    gains = []
    for instance in map(make, range(6)):
        problem = ClassicalInstance(instance, FOREVER)
        lns = PathLNS(
            problem.tables, NominalDurations(problem.tables.moves["longest"].astype(float), 0.0), seed=0
        )
        lns.load(plan := first_plan(problem), at_rest(problem))
        lns.improve(FOREVER, 300)
        cost = check_schedule(instance, problem, lns.plan)
        lns.load(lns.plan, at_rest(problem))
        assert 0.9 * cost <= lns.cost <= cost + 1e-3  # The mean of a maximum is at least that of the means.
        gains.append(check_schedule(instance, problem, plan) - cost)
    assert np.median(gains) > 0


def test_plans_leave_room_for_every_wrong_turn():
    for instance in map(InstanceSampler(["." * 7] * 7, 6, WrongTurn(0.1)), range(10)):
        problem = ClassicalInstance(instance, FOREVER)
        check_claims(instance, problem, plan := first_plan(problem))
        lns = PathLNS(problem.tables, NominalDurations(np.ones(problem.tables.moves.shape), 0.0), seed=0)
        lns.load(plan, at_rest(problem))
        lns.improve(FOREVER, 100)
        check_claims(instance, problem, lns.plan)


def test_guidance_eases_congestion():
    instance = InstanceSampler(random_map(32, 32), 200, Delay(0.2))(0)
    problem = ClassicalInstance(instance, FOREVER)
    search = ConfigurationSearch(problem, problem.starts, new_rng_state(0))
    guided = search.run(FOREVER, 80, guide(problem, GuidanceWeights(1, 4, 4), FOREVER)) or search.run(
        FOREVER, 10**5
    )
    assert (
        check_schedule(instance, problem, guided)
        < 0.95 * Schedule(problem, first_plan(problem)).expected_cost
    )


@pytest.mark.parametrize(
    "make",
    [lambda s: random_grid(s, 2, 3), lambda s: random_graph(s, 4, extra=1)],
    ids=["grid", "long edges"],
)
def test_the_joint_search_equals_brute_force(make):
    costs = []
    for instance in (certain(make(seed)) for seed in range(40)):
        search = JointSearch(ClassicalInstance(instance, FOREVER))
        search.solve(FOREVER, 10**7)
        assert brute_force_cost(instance, min(search.bound, 30)) == search.bound
        costs.append(search.bound)
    assert sum(map(math.isfinite, costs)) > 25
