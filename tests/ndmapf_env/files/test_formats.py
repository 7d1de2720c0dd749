"""Long stalls, graphs and files from other programs, odd names, and a damaged kernel cache."""

import tracemalloc

import pytest

from ndmapf_env import InputError, Instance


def test_a_league_of_robot_runners_map_loads(tmp_path):
    (tmp_path / "own.map").write_text("type octile\nheight 1\nwidth 4\nmap\nE.S@\n")
    (tmp_path / "own.scen").write_text("version 1\n0\town.map\t4\t1\t0\t0\t2\t0\t2\n")
    assert Instance.from_movingai(tmp_path / "own.map", tmp_path / "own.scen", 1).graph.num_vertices == 3


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"PK\x03\x04\x00", "not a text file"),
        (b"<?xml version='1.0'?><graphml/>", "line 1: not valid JSON"),
        (b'{"mapFile": "a.map", "teamSize": 3}', "unknown key 'mapFile'"),
        (b"type octile\nheight 1\nwidth 1\nmap\n.\n", "line 1: not valid JSON"),
    ],
)
def test_another_format_is_refused_with_the_file_and_the_cause(content, named, tmp_path):
    (tmp_path / "other.json").write_bytes(content)
    with pytest.raises(InputError, match=f"other.json.*{named}"):
        Instance.load(tmp_path / "other.json")


def test_a_scenario_that_cannot_be_read_is_not_called_something_else(tmp_path):
    (tmp_path / "own.txt").write_text("..\n")
    (tmp_path / "own.scen").write_text("2\n0,0\n0,1\n")
    with pytest.raises(InputError, match=r"^\S*own.scen, line 1: expected the 9 fields"):
        Instance.from_movingai(tmp_path / "own.txt", tmp_path / "own.scen")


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
