"""The penalty method, its low level, and release times at a quantile."""

import math

import numpy as np
import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, Pause
from ndmapf_env.generators import empty_map, maze_map, random_map, room_map
from planners import DeltaPolicyCBS, PolicyLNS, Solution, validate
from planners.bounds import RiskLimit
from planners.budget import Budget
from planners.classical.schedule import Schedule
from planners.lowlevel.band.best_response import BestResponseSolver
from planners.lowlevel.conflict_avoidance import ConflictAvoidanceTable
from planners.lowlevel.conflicts import expected_conflicts
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.lns.penalty_method import PenaltySearch
from planners.offline.scheduling import Scheduler
from planners.policy import Policy
from tests import slow_validator
from tests.planners.classical.test_classical_planning import first_plan
from tests.support import play, random_graph, random_grid

pytestmark = pytest.mark.slow

STALLS = Delay(0.05, extra=(2, 8))
SMALL = [lambda seed: random_grid(seed, 4, 4, 4), lambda seed: random_graph(seed, 9, 4, extra=6)]


def as_solution(instance, policies, cost, bound):
    return Solution(
        instance=instance, policies=policies, expected_cost=cost, lower_bound=0, collision_bound=bound
    )


def scheduled(instance, risk=0.0):
    low_level = LowLevelSolver(instance, Budget.unlimited())
    scheduler = Scheduler(low_level.problem(), RiskLimit(risk), seed=0)
    scheduler.search(low_level.budget)
    return low_level, scheduler.best


@pytest.mark.parametrize("make", SMALL, ids=["grid", "graph"])
def test_a_response_that_yields_costs_what_the_general_low_level_finds(make):
    hindered = 0
    for instance in map(make, range(40)):
        low_level = LowLevelSolver(instance, Budget.unlimited())
        responses = BestResponseSolver(low_level, times=101, min_mass=0)
        blind = [Policy.always(low_level.unconstrained(agent).action) for agent in range(2)]
        routes = [low_level.trace(agent, policy) for agent, policy in enumerate(blind)]
        mine, theirs = (responses.response_of(agent, policy) for agent, policy in enumerate(blind))
        responses.add(theirs)
        assert responses.conflicts(mine) == pytest.approx(expected_conflicts(*(r.presence for r in routes)))
        others = ConflictAvoidanceTable(instance.graph.num_places)
        others.enter(1, routes[1])
        best = low_level.route(0, others, low_level.query(0, others.horizon))
        state_space = responses.state_space(0, mine, detour=99, deadline=80, yields=True)
        assert (best is None) == (len(state_space.states) == 0)
        if best is not None:
            response = responses.respond(state_space, penalty=1.0)
            assert responses.conflicts(response) == 0
            assert response.cost == pytest.approx(best.cost, abs=1e-7)
            hindered += best.cost > low_level.alone(0) + 1e-6
    assert hindered >= 5


def test_an_agent_crosses_an_unlikely_run_only_while_the_penalty_is_low():
    # The other is still on the crossing at time 2 if it was delayed. To be sure, ours must wait a step.
    crossing = ["@@.@", "....", "@@.@"]
    instance = Instance.on_grid(crossing, [(1, 0), (0, 2)], [(1, 3), (2, 2)], Delay(0.1, [(0, 2)]))
    low_level = LowLevelSolver(instance, Budget.unlimited())
    responses = BestResponseSolver(low_level, times=21, min_mass=1e-9)
    mine, theirs = (
        responses.response_of(at, Policy.always(low_level.unconstrained(at).action)) for at in range(2)
    )
    responses.add(theirs)
    state_space = responses.state_space(0, mine, detour=4, deadline=10, yields=False)
    cheap, expensive = (responses.respond(state_space, penalty) for penalty in (9, 11))
    assert (cheap.cost, responses.conflicts(cheap)) == pytest.approx((3, 0.1))
    assert (expensive.cost, responses.conflicts(expensive)) == (4, 0)


@pytest.mark.parametrize("chance", [0.3, 0.1])
@pytest.mark.parametrize("make", SMALL, ids=["grid", "graph"])
def test_release_times_at_a_quantile_have_the_cost_and_conflicts_of_a_slow_count(make, chance):
    risky = 0
    for instance in map(make, range(40)):
        problem = LowLevelSolver(instance, Budget.unlimited()).problem()
        if (plan := first_plan(problem)) is None:
            continue
        schedule = Schedule(problem, plan, chance)
        solution = as_solution(instance, schedule.policies(), schedule.expected_cost, 1.0)
        slow = slow_validator.validate(instance, solution)
        assert schedule.expected_cost == pytest.approx(slow.expected_cost, abs=1e-9)
        assert schedule.collision_bound == pytest.approx(slow.collision_bound, rel=1e-8, abs=1e-12)
        risky += not slow.safe
    assert risky >= 1


def test_a_late_run_that_is_taken_for_a_later_visit_is_counted_as_such():
    instance = InstanceSampler(maze_map(9, 9, 1, loops=0.3), 8, Delay(0.3, extra=(1, 4)))(0)
    problem = LowLevelSolver(instance, Budget.unlimited()).problem()
    plan = first_plan(problem)
    assert len(set(zip(plan.agent, plan.origin))) < len(plan.origin)
    schedule = Schedule(problem, plan, chance=0.05)
    check = validate(instance, as_solution(instance, schedule.policies(), 0, 1))
    assert schedule.expected_cost == pytest.approx(check.expected_cost, abs=1e-8)


@pytest.mark.parametrize("risk", [0, 0.01])
def test_the_penalty_method_keeps_every_claim_and_gains_on_the_schedule(risk):
    for seed in range(4):
        instance = InstanceSampler(room_map(11, 11, seed=seed), 8, STALLS if risk else Delay(0.2))(seed)
        low_level, schedule = scheduled(instance, risk)
        search = PenaltySearch(low_level, RiskLimit(risk), seed, schedule)
        search.improve(40)
        solution = as_solution(instance, *search.best())
        check = validate(instance, solution)
        assert check.confirms(solution)
        assert check.collision_bound <= solution.collision_bound <= risk
        assert solution.expected_cost < schedule.expected_cost - 1


def test_the_penalty_method_comes_close_to_proven_optima():
    excess = []
    for seed in range(8):
        instance = InstanceSampler(empty_map(6, 6), 5, Delay(0.2))(seed)
        low_level, schedule = scheduled(instance)
        search = PenaltySearch(low_level, RiskLimit(), seed, schedule)
        search.improve(150)
        optimum = DeltaPolicyCBS(math.inf).plan(instance).expected_cost
        excess.append(search.best_cost - optimum)
    assert min(excess) > -1e-9
    assert np.median(excess) < 0.01


def test_more_risk_buys_more_with_long_stalls_and_sampling_keeps_under_the_bound():
    instance = InstanceSampler(room_map(11, 11), 8, STALLS)(0)
    safe, wary, bold = (PolicyLNS(risk=risk, iterations=30).plan(instance) for risk in (0, 1e-3, 0.3))
    assert bold.expected_cost < 0.9 * wary.expected_cost < 0.9 * safe.expected_cost
    results = [play(bold, instance, seed, stop_at_goals=False, max_cycles=90) for seed in range(300)]
    collided = np.mean([result["collisions"] > 0 for result in results])
    # two standard errors
    assert 0 < collided <= bold.collision_bound + 0.05
    assert bold.collision_bound <= 0.3
    assert np.mean([result["cost"] for result in results]) == pytest.approx(bold.expected_cost, rel=0.03)


def test_a_risk_pays_for_a_team_too_large_for_the_penalty_method():
    instance = InstanceSampler(random_map(64, 64), 450, Delay(0.2))(0)
    safe, risky = (PolicyLNS(risk=risk, iterations=0).plan(instance) for risk in (0, 0.01))
    assert validate(instance, risky).confirms(risky)
    assert 0 < risky.collision_bound <= 0.01
    assert risky.expected_cost < 0.99 * safe.expected_cost


def test_release_times_never_take_more_than_the_risk():
    instance = InstanceSampler(room_map(11, 11), 8, STALLS)(0)
    for risk in np.geomspace(1e-4, 0.3, 25):
        assert 0 < scheduled(instance, risk)[1].collision_bound <= risk


def test_with_long_pauses_the_first_schedule_that_is_tried_is_within_the_risk(monkeypatch):
    """A large team has time for few tries."""
    risks = []

    def recorded(*arguments):
        schedule = Schedule(*arguments)
        risks.append(schedule.risk.total)
        return schedule

    monkeypatch.setattr("planners.offline.scheduling.Schedule", recorded)
    instance = InstanceSampler(random_map(16, 16, 0.2), 24, Pause(0.01, steps=(10, 20)))(0)
    PolicyLNS(risk=0.001, iterations=0).plan(instance)
    assert 0 < risks[0] <= 0.001
