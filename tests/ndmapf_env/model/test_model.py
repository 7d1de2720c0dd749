import math
import time
from collections import Counter

import networkx as nx
import numpy as np
import pytest

from ndmapf_env import PRESETS, Delay, InputError, Instance, InstanceSampler, WrongTurn, parallel_env, preset
from ndmapf_env import generators as maps
from ndmapf_env.model.costs import cost_to_go
from ndmapf_env.model.grid import Grid
from planners import DeltaPolicyCBS, PolicyLNS, validate
from tests.support import random_graph, random_grid, value_iteration

UP, DOWN, LEFT, RIGHT = 1, 2, 3, 4


def outcomes(graph, vertex, action):
    return {(graph.names[at], steps): p for p, at, steps in graph.outcomes_of(graph.index(vertex), action)}


def test_delay_rules():
    for rule, entering in (("from", {((0, 1), 1): 1}), ("touching", {((0, 1), 1): 0.75, ((0, 1), 2): 0.25})):
        grid = Grid(["..."], Delay(0.25, [(0, 1)], rule))
        assert outcomes(grid, (0, 0), RIGHT) == entering
        assert outcomes(grid, (0, 1), RIGHT) == {((0, 2), 1): 0.75, ((0, 2), 2): 0.25}
        assert (outcomes(grid, (0, 1), 0), outcomes(grid, (0, 1), UP)) == ({((0, 1), 1): 1}, {})


def test_wrong_turns_combine_with_delays_and_stop_at_walls():
    assert outcomes(Grid(["..", ".."], [WrongTurn(0.25), Delay(0.5)]), (0, 0), RIGHT) == {
        (cell, steps): p for cell, p in (((0, 1), 0.25), ((0, 0), 0.125), ((1, 0), 0.125)) for steps in (1, 2)
    }
    assert outcomes(Grid(["..", ".."], [WrongTurn(0.5), Delay(1)]), (0, 0), RIGHT) == {
        ((0, 0), 2): 0.5,
        ((1, 0), 2): 0.5,
    }


@pytest.mark.parametrize(
    "make", [random_grid, lambda s: random_grid(s, turns=True), lambda s: random_graph(s, turns=True)]
)
def test_cost_to_go_equals_plain_value_iteration(make):
    for instance in map(make, range(20)):
        found = cost_to_go(instance.graph, int(instance.goal_indices[0])).value
        slow = np.array(value_iteration(instance.graph, instance.goal_indices[0]))
        np.testing.assert_allclose(found[np.isfinite(found)], slow[np.isfinite(found)])
        assert (slow[np.isinf(found)] > 50).all()


def test_cost_to_go_of_a_random_walk():
    # A fair walk that is reflected at n takes n² steps from there to 0.
    edges = [(v, v - 1, [(0.5, v - 1, 1), (0.5, v + 1, 1)]) for v in range(1, 200)] + [(200, 199)]
    graph = Instance.on_graph(edges, [200], [0]).graph
    assert cost_to_go(graph, graph.index(0)).value[graph.index(200)] == pytest.approx(200**2, rel=1e-10)


def grid(rows=("..", ".."), starts=((0, 0),), goals=((1, 1),), dynamics=None):
    return Instance.on_grid(rows, starts, goals, dynamics)


def edge(*given):
    return Instance.on_graph([("a", "b", list(given))], ["a"], ["b"], vertices="abc")


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Delay(-0.1), "negative"),
        (lambda: Delay(math.nan), "NaN"),
        (lambda: Delay("0.2"), "must be a number"),
        (lambda: Delay(0.2, rule="touch"), "touching"),
        (lambda: WrongTurn(0.6), "between 0 and 0.5"),
        (lambda: grid(dynamics=Delay(0.2, [(2, 0)])), r"marked cell \(2, 0\) is off the map"),
        (lambda: grid(dynamics=WrongTurn(0.2, [(-1, 0)])), "off the map"),
        (lambda: grid(dynamics=[Delay(0.2), Delay(0.1)]), "same move"),
        (lambda: grid(dynamics=0.2), "dynamics must be"),
        (lambda: grid(["..", "."]), "row 1"),
        (lambda: grid([]), "empty"),
        (lambda: grid(["@.", ".."]), "start of agent 0.*obstacle"),
        (lambda: grid(starts=[(0, 0.5)]), "whole numbers"),
        (lambda: grid(starts=[], goals=[]), "at least 1"),
        (lambda: grid(starts=[(0, 0), (0, 1)]), "2 starts but 1 goals"),
        (lambda: grid(starts=[(0, 0), (0, 0)], goals=[(1, 0), (1, 1)]), "share the start"),
        (lambda: grid(starts=[(0, 0), (0, 1)], goals=[(1, 1), (1, 1)]), "share the goal"),
        (lambda: grid([".@", "@."]), "probability 1"),
        (lambda: grid([".."], goals=[(0, 1)], dynamics=WrongTurn(0.5)), "probability 1"),
        (lambda: edge((0.5, "b", 1), (0.5, "c", 1)), "probability 1"),
        (lambda: edge((0.5, "b", 1)), "sum to 0.5"),
        (lambda: edge((-0.5, "b", 1), (1.5, "b", 2)), "negative"),
        (lambda: edge((math.nan, "b", 1)), "NaN"),
        (lambda: edge((1, "b", 0)), "duration must be at least 1"),
        (lambda: edge((1, "b", 1.5)), "whole number"),
        (lambda: edge((1, "z", 1)), "'z' is not in the graph"),
        (lambda: edge((1, "b", 10**9)), "limit"),
        (lambda: maps.random_map(10**6, 10**6), "limit"),
        (lambda: grid(["." * 2000] * 2000), "limit"),
        (lambda: InstanceSampler(["..."], 10**9), "limit"),
        (lambda: InstanceSampler(["..."], 4)(0), "do not fit"),
        (lambda: preset("grid-mixd"), "grid-mixed"),
    ],
)
def test_bad_input_names_its_cause_quickly(build, cause):
    began = time.process_time()
    with pytest.raises(ValueError, match=cause):
        build()
    assert time.process_time() - began < 30


def test_networkx_graphs():
    network = nx.Graph(
        [("a", "b", {"duration": 3}), ("b", "c", {"outcomes": [(0.5, "c", 1), (0.5, "c", 4)]})]
    )
    graph = Instance.on_graph(network, ["a"], ["c"]).graph
    assert outcomes(graph, "b", 1) == {("a", 3): 1}
    assert outcomes(graph, "c", 1) == {
        ("b", 1): 0.5,
        ("b", 4): 0.5,
    }
    assert Instance.on_graph(nx.star_graph(300), [1], [2]).graph.num_actions == 301
    with pytest.raises(ValueError, match="cannot be reached"):
        Instance.on_graph(nx.DiGraph([(0, 1)]), [1], [0])


@pytest.mark.parametrize("make", [maps.room_map, maps.maze_map])
def test_rooms_and_mazes_are_seeded_and_connected(make):
    for height, width in ((31, 31), (32, 32), (13, 22)):
        assert make(height, width, seed=1) == make(height, width, seed=1) != make(height, width, seed=2)
        assert len(set(Grid(make(height, width, seed=1)).regions)) == 1


def test_the_generated_warehouse_is_the_benchmark_s(data):
    real = Instance.from_movingai("warehouse-10-20-10-2-1", "warehouse-10-20-10-2-1-random-1", 1).graph
    assert np.array_equal(Grid(maps.warehouse_map()).obstacles, real.obstacles)


def test_presets_are_fixed_and_their_splits_differ():
    assert "".join(maps.random_map(32, 32, 0.2)).count("@") == 205
    train, test = (
        {preset("tiny", split)(seed).fingerprint for seed in range(200)} for split in ("train", "test")
    )
    assert len(train | test) == 400
    # The ids are versioned: a change to any of these needs new ones.
    prints = {name: preset(name, "test")(0).fingerprint[:8] for name in PRESETS}
    lifelong = [name for name in PRESETS if "-lifelong" in name]
    assert all(prints[name] == prints[name.replace("-lifelong", "")] for name in lifelong)
    assert [prints[name] for name in PRESETS if name not in lifelong] == [
        "082507cb",
        "dbb869f7",
        "89f8ba5c",
        "dab25098",
        "30f9c628",
        "b8941ff7",
        "2f7aad7a",
        "95267454",
        "f6a0da64",
        "8a4e298c",
        "86f70397",
        "2c6ef612",
        "10d1ce78",
        "5b632326",
        "8b4074d8",
        "ff3aa1e9",
        "089e96e5",
        "f578a9af",
        "4e0487d0",
        "3b11d2f0",
    ]


@pytest.mark.parametrize(
    ("extra", "chances"),
    [((1, 3), {1: 0.4, 2: 0.2, 3: 0.2, 4: 0.2}), ({2: 0.5, 40: 0.5}, {1: 0.4, 3: 0.3, 41: 0.3})],
)
def test_a_stall_takes_the_given_steps_and_survives_a_file(extra, chances, tmp_path):
    Instance.on_grid([".."], [(0, 0)], [(0, 1)], Delay(0.6, extra=extra)).save(tmp_path / "stall.json")
    env, durations = parallel_env(tmp_path / "stall.json"), Counter()
    for seed in range(600):
        env.reset(seed=seed)
        while env.agents:
            infos = env.step({"agent_0": 4})[-1]
        durations[infos["agent_0"]["result"]["cost"]] += 1 / 600
    assert durations == pytest.approx(chances, abs=0.06)


@pytest.mark.parametrize("planner", [DeltaPolicyCBS(time_limit=5), PolicyLNS(iterations=5)])
def test_policies_are_safe_under_stalls(planner):
    crossing = Instance.on_grid(
        ["@.@", "...", "@.@"], [(0, 1), (1, 0)], [(2, 1), (1, 2)], Delay(0.1, extra=(1, 4))
    )
    solution = planner.plan(crossing)
    verdict = validate(crossing, solution)
    assert verdict.safe
    assert verdict.expected_cost == pytest.approx(solution.expected_cost)


@pytest.mark.parametrize("extra", [0, (3, 1), {1: 0.5}, {0: 1.0}, (1, 10**6), "long"])
def test_a_bad_stall_is_refused(extra):
    with pytest.raises(InputError, match="extra"):
        Delay(0.1, extra=extra)


@pytest.mark.parametrize("key", ["weight", "length", "cost", "minutes"])
def test_a_networkx_graph_with_numbers_on_its_edges_must_say_which_is_the_duration(key):
    graph = nx.Graph([("a", "b", {key: 3})])
    for edges in (graph, nx.Graph([("a", "b", {"duration": 2}), ("b", "c", {key: "3.5"})])):
        with pytest.raises(InputError, match=f"duration='{key}'"):
            Instance.on_graph(edges, ["a"], ["b"])
    assert Instance.on_graph(graph, ["a"], ["b"], duration=key).graph.longest == 3
    assert Instance.on_graph(graph, ["a"], ["b"], duration="duration").graph.longest == 1


def test_a_sampler_refuses_what_could_be_edges_or_a_map():
    with pytest.raises(InputError, match="edges or the rows of a map"):
        InstanceSampler([(0, 1), (1, 0)], 1)
