import csv
import math
import os
import signal
import threading
import time

import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn, parallel_env, pogema_instances, preset
from ndmapf_env.compiled.clock import clock
from ndmapf_env.generators import empty_map, maze_map
from ndmapf_env.presets import FAMILIES
from planners import DeltaPolicyCBS, PlanningFailed, validate
from planners.budget import Budget
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.cbs import branching
from planners.offline.cbs.solver import CBSSolver
from tests.support import brute_force_cost, play, random_graph, random_grid

pytestmark = pytest.mark.slow


def solved(instance, most, plain=False):
    """The search's cost, or None, and its bound, after a fixed number of nodes."""
    solver = CBSSolver(LowLevelSolver(instance, Budget(math.inf, 8)), plain=plain)
    routes = solver.solve(most)
    return routes and sum(route.cost for route in routes), solver.bound


def test_with_counted_work_it_has_no_clock_and_repeats():
    crowded = InstanceSampler(empty_map(6, 6), 14, Delay(0.2))(0)
    planner = DeltaPolicyCBS(iterations=20, nodes=30)
    one, other = planner.plan(crowded), planner.plan(crowded)
    assert planner.time_limit == math.inf
    assert (one.nodes, one.stopped_by) == (30, "iterations")
    assert one.expected_cost == other.expected_cost > one.lower_bound
    assert validate(crowded, one).safe
    with pytest.raises(PlanningFailed, match="timeout: the iterations"):
        DeltaPolicyCBS(plain=True, nodes=3).plan(crowded)


def test_second_agent_waits_out_a_possible_delay_in_the_corridor():
    instance = Instance.on_grid(["..."], starts=[(0, 1), (0, 0)], goals=[(0, 2), (0, 1)], dynamics=Delay(0.5))
    # The leader is off its vertex at once, however long it takes, so following is free: 1.5 + 1.5.
    assert DeltaPolicyCBS().plan(instance).expected_cost == pytest.approx(3.0)
    instance = Instance.on_grid(
        ["...."], starts=[(0, 1), (0, 0)], goals=[(0, 3), (0, 2)], dynamics=Delay(0.5)
    )
    # The leader may be on (0, 2) at time 2, so a follower that was not delayed waits once: 3 + 3.5.
    solution = DeltaPolicyCBS().plan(instance)
    assert (solution.expected_cost, solution.optimal, solution.collision_bound) == (
        pytest.approx(6.5),
        True,
        0,
    )
    assert [solution.action(1, (0, 1), time) for time in (1, 2)] == [0, 4]


def test_leaving_the_goal_is_charged_back_to_time_zero():
    instance = Instance.on_grid([".....", "@@@.@"], starts=[(0, 3), (0, 0)], goals=[(0, 3), (0, 4)])
    assert DeltaPolicyCBS().plan(instance).expected_cost == 4 + 4


@pytest.mark.parametrize(
    "make", [lambda s: random_grid(s, 2, 3), lambda s: random_graph(s, 4, longest=3, extra=1)]
)
def test_cost_equals_brute_force(make):
    checked = 0
    for instance in map(make, range(40)):
        cost, bound = solved(instance, 60)
        if cost is not None and cost < 11:
            assert brute_force_cost(instance, cost) == pytest.approx(cost)
            checked += 1
        else:
            assert brute_force_cost(instance, min(bound - 1e-6, 8)) == math.inf
    assert checked >= 20


@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 4, 4, 4),
        lambda s: random_grid(s, 5, 5, 3, walls=0.35),
        lambda s: random_grid(s, 5, 5, 4, walls=0),
        lambda s: random_grid(s, 4, 4, 3, turns=True),
        lambda s: random_graph(s, 9, 3, longest=6),
        lambda s: random_graph(s, 12, 2, extra=1),
        lambda s: random_graph(s, 8, 3, turns=True),
    ],
    ids=["grid", "walls", "open", "turns", "long", "corridors", "graph turns"],
)
def test_speed_ups_keep_the_plain_search_s_optimum(make, monkeypatch):
    monkeypatch.setattr(branching, "_BARRIER_THRESHOLD", 0)
    agreed = 0
    for instance in map(make, range(int(os.environ.get("NDMAPF_CASES", 40)))):
        (plain, plain_bound), (tuned, tuned_bound) = solved(instance, 150, plain=True), solved(instance, 60)
        assert plain is None or tuned_bound <= plain + 1e-8
        assert tuned is None or plain_bound <= tuned + 1e-8
        if tuned is not None:
            solution = DeltaPolicyCBS().plan(instance)
            assert solution.optimal
            assert solution.expected_cost == pytest.approx(tuned_bound, abs=1e-8)
            assert validate(instance, solution).confirms(solution)
            agreed += plain is not None
    assert agreed >= 12


@pytest.mark.parametrize(
    ("rows", "starts", "goals"),
    [
        (empty_map(12, 12), [(0, 1), (1, 0)], [(11, 10), (10, 11)]),
        ([".@@@@@@@@@@@@.", "..............", ".@@@@@@@@@@@@."], [(0, 0), (0, 13)], [(2, 13), (2, 0)]),
    ],
    ids=["rectangle", "corridor"],
)
def test_symmetric_conflicts_take_few_nodes(rows, starts, goals):
    instance = Instance.on_grid(rows, starts, goals)
    # One of the two yields: by a step in the open, and until the other has left the corridor.
    assert solved(instance, 100)[0] == (20 + 20 + 1 if len(rows) == 12 else 15 + 15 + 14)
    assert solved(instance, 100, plain=True)[0] is None


def test_every_outcome_through_the_env_is_collision_free_with_the_promised_mean():
    instance = Instance.on_grid(
        ["...", "..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], Delay(0.4, [(0, 0), (0, 1), (0, 2)])
    )
    planner, env = DeltaPolicyCBS(), parallel_env(instance, stop_at_goals=False, max_cycles=12)
    solution, runs = planner.plan(instance), {}
    for seed in range(400):
        (obs, infos), path, probability = env.reset(seed=seed), [], 1.0
        while env.agents:
            actions, before = planner.act(obs), infos
            obs, *_, infos = env.step(actions)
            for name, action in actions.items():
                if action and before[name]["vertex"][0] == 0:
                    probability *= 0.4 if infos[name]["in_transit"] else 0.6
            path += [(info["vertex"], info["in_transit"]) for info in infos.values()]
        assert infos["agent_0"]["result"]["success"]
        runs[tuple(path)] = probability, infos["agent_0"]["result"]["cost"]
    assert sum(probability for probability, _ in runs.values()) == pytest.approx(1)
    assert sum(probability * cost for probability, cost in runs.values()) == pytest.approx(
        solution.expected_cost
    )


def test_a_safe_solution_runs_alike_in_all_collision_modes():
    instance = preset("grid-mixed", "test")(1)
    solution = DeltaPolicyCBS().plan(instance)
    for seed in range(10):
        count, *others = (
            play(solution, instance, seed, on_collision=mode) for mode in ("count", "terminate", "block")
        )
        assert count["success"]
        assert others == [count, count]


def test_costs_match_the_reference(data):
    table = data.parent / "reference" / "optimal_costs.csv"
    if not table.exists():
        pytest.skip("there are no reference costs beside the data")
    rows, finished = list(csv.DictReader(table.read_text().splitlines())), 0
    for row in rows:
        dynamics = FAMILIES["grid" if row["marked"] == "all" else "grid-mixed"].dynamics(
            float(row["delay_p"])
        )
        instance = Instance.from_movingai(
            row["map"], f"{row['map']}-random-{row['scenario']}", int(row["agents"]), dynamics
        )
        cost, bound = solved(instance, 300)
        assert bound <= float(row["optimal_expected_cost"]) + 1e-6, row
        assert cost is None or cost == pytest.approx(float(row["optimal_expected_cost"]), abs=1e-6), row
        finished += cost is not None
    assert finished > 0.85 * len(rows)


def test_a_conflict_too_improbable_for_floats_still_counts():
    # Only a run that is late on all 120 moves, with probability 1e-360, meets the second agent.
    edges = [(v, v + 1, [(0.999, v + 1, 1), (0.001, v + 1, 2)]) for v in range(120)]
    instance = Instance.on_graph([*edges, (120, 121), ("far", 120, 240)], [0, "far"], [121, 120])
    careless, careful = DeltaPolicyCBS(prune=1e-9).plan(instance), DeltaPolicyCBS().plan(instance)
    assert careless.collision_bound > 0
    assert not careless.optimal
    assert not validate(instance, careless).safe
    assert careful.collision_bound == 0
    assert validate(instance, careful).safe


def test_endless_loops_that_never_meet_are_safe():
    # Both circle the same ring until they fall off it, always two steps apart.
    ring = [(v, (v + 1) % 4) for v in (1, 3)]
    exits = [("a", 0), ("b", 2), (0, 1, [(0.5, 1, 1), (0.5, "x", 1)]), (2, 3), ("x", "y"), ("x", "z")]
    instance = Instance.on_graph(ring + exits, ["a", "b"], ["y", "z"])
    solution = DeltaPolicyCBS().plan(instance)
    assert solution.optimal
    assert validate(instance, solution).safe
    assert solution.expected_cost == pytest.approx(7 + 9)


def test_pruning_reports_an_honest_bound():
    risky = optimal = 0
    for instance in (random_grid(seed, 4, 5, 3, turns=True, walls=0.1) for seed in range(25)):
        try:
            solution = DeltaPolicyCBS(time_limit=0.3, prune=0.01).plan(instance)
        except PlanningFailed:
            continue
        assert validate(instance, solution).collision_bound <= solution.collision_bound + 1e-12
        risky += not solution.safe
        if solution.optimal:
            unpruned = DeltaPolicyCBS(time_limit=5).plan(instance)
            assert solution.expected_cost == pytest.approx(unpruned.expected_cost)
            optimal += 1
    assert risky
    assert optimal


def test_infeasible_is_said_with_a_proof_and_timeout_without():
    with pytest.raises(PlanningFailed) as swap:
        DeltaPolicyCBS(time_limit=10).plan(Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)]))
    with pytest.raises(PlanningFailed) as drift:
        DeltaPolicyCBS(time_limit=0.5).plan(InstanceSampler(empty_map(8, 8), 8, WrongTurn(0.1))(0))
    assert (swap.value.reason, drift.value.reason) == ("infeasible", "timeout")


def test_at_the_time_limit_it_returns_a_safe_solution_with_its_bound():
    instance, began = InstanceSampler(empty_map(8, 8), 18, Delay(0.2))(0), clock()
    solution = DeltaPolicyCBS(time_limit=2).plan(instance)
    assert clock() - began < 3
    assert not solution.optimal
    assert solution.lower_bound < solution.expected_cost
    assert solution.safe
    assert validate(instance, solution).confirms(solution)


def test_the_memory_limit_stops_it_as_the_time_limit_does():
    with pytest.raises(PlanningFailed, match="memory limit") as stop:
        DeltaPolicyCBS(memory_limit=0.01, plain=True).plan(
            InstanceSampler(maze_map(128, 128), 9, Delay(0.2))(0)
        )
    assert stop.value.reason == "timeout"


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
def test_ctrl_c_stops_it():
    instance = InstanceSampler(empty_map(8, 8), 18, Delay(0.2))(0)
    solved(instance, 5)
    previous, began = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        DeltaPolicyCBS(time_limit=60).plan(instance)
    signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - began < 30


def test_act_needs_a_plan_for_this_instance():
    planner, rows = DeltaPolicyCBS(), ["...", "..."]
    instance = Instance.on_grid(rows, [(0, 0)], [(1, 2)])
    with pytest.raises(ValueError, match="call plan"):
        planner.act(parallel_env(instance).reset()[0])
    planner.plan(instance)
    for other, fault in [
        (Instance.on_grid(rows, [(0, 1)], [(1, 2)]), "starts"),
        (Instance.on_grid(rows, [(0, 0)], [(1, 1)]), "goals"),
        (Instance.on_grid(["...", "@.."], [(0, 0)], [(1, 2)]), "map"),
        (Instance.on_grid(rows, [(0, 0), (0, 1)], [(1, 2), (1, 1)]), "agents"),
    ]:
        with pytest.raises(ValueError, match=fault):
            planner.act(parallel_env(other).reset()[0])


def test_pogema_s_puzzles_are_proven_optimal_or_infeasible(pogema):
    infeasible = 0
    for instance in pogema_instances(pogema / "05-puzzles" / "05-puzzles-mapf.yaml", 3):
        try:
            solution = DeltaPolicyCBS(2).plan(instance)
        except PlanningFailed as failure:
            assert failure.reason == "infeasible"
            infeasible += 1
        else:
            assert solution.optimal
            assert validate(instance, solution).confirms(solution)
    assert infeasible == 7
