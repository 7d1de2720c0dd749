"""Long stalls, graphs and files from other programs, odd names, and a damaged kernel cache."""

import os
import subprocess
import sys
import tracemalloc
from collections import Counter

import networkx
import pytest

from ndmapf_env import Delay, InputError, Instance, parallel_env
from planners import DeltaPolicyCBS, PolicyLNS, validate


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


@pytest.mark.parametrize("key", ["weight", "length", "travel_time"])
def test_a_networkx_attribute_is_the_duration_or_is_warned_of(key):
    graph = networkx.Graph([("a", "b", {key: 3})])
    with pytest.warns(UserWarning, match=key):
        Instance.on_graph(graph, ["a"], ["b"])
    assert Instance.on_graph(graph, ["a"], ["b"], duration=key).graph.longest == 3


def test_a_league_of_robot_runners_map_loads(tmp_path):
    (tmp_path / "own.map").write_text("type octile\nheight 1\nwidth 4\nmap\nE.S@\n")
    (tmp_path / "own.scen").write_text("version 1\n0\town.map\t4\t1\t0\t0\t2\t0\t2\n")
    assert Instance.from_movingai(tmp_path / "own.map", tmp_path / "own.scen", 1).graph.num_vertices == 3


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"PK\x03\x04\x00", "zip archive"),
        (b"<?xml version='1.0'?><graphml/>", "XML"),
        (b'{"mapFile": "a.map", "teamSize": 3}', "League of Robot Runners"),
        (b"type octile\nheight 1\nwidth 1\nmap\n.\n", "MovingAI map"),
    ],
)
def test_another_format_is_named(content, named, tmp_path):
    (tmp_path / "other.json").write_bytes(content)
    with pytest.raises(InputError, match=named):
        Instance.load(tmp_path / "other.json")


def test_a_small_file_takes_little_memory(tmp_path):
    Instance.on_grid([".."], [(0, 0)], [(0, 1)]).save(tmp_path / "small.json")
    tracemalloc.start()
    try:
        Instance.load(tmp_path / "small.json")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["tör\n\0", "\ud800", ("a", (1, 2.5)), -1, 10**30, float("nan"), None])
def test_a_name_is_refused_or_read_back(name, tmp_path):
    try:
        instance = Instance.on_graph([(name, "end")], [name], ["end"])
    except InputError as error:
        assert "name" in str(error)
    else:
        instance.save(tmp_path / "odd.json")
        assert Instance.load(tmp_path / "odd.json").starts == instance.starts


def test_a_damaged_kernel_cache_is_compiled_again(tmp_path):
    code = "from ndmapf_env import draws; print(draws.derive(1, 2))"
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    def answer():
        return subprocess.run(
            [sys.executable, "-c", code], env=variables, capture_output=True, check=True
        ).stdout

    expected, files = answer(), list(tmp_path.rglob("*.nb[ic]"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:-40])
    assert answer() == expected
