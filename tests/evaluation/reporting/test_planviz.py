import json

import pytest

from evaluation import compare
from ndmapf_env import Delay, Instance, InstanceSampler, Pause, WrongTurn
from ndmapf_env.generators import random_map

COMPASS = "ENWS"  # PlanViz numbers them anticlockwise.
AHEAD = {"E": (0, 1), "N": (-1, 0), "W": (0, -1), "S": (1, 0)}
MOVES = {"U": (1, 0), "D": (-1, 0), "L": (0, -1), "R": (0, 1), "W": (0, 0)}


def as_planviz_reads(content, agent):
    row, col, facing = content["start"][agent]
    cells = [(row, col)]
    for letter in content["actualPaths"][agent].split(","):
        if content["actionModel"] == "MAPF":
            down, right = MOVES[letter]
        else:
            down, right = AHEAD[facing] if letter == "F" else (0, 0)
            facing = COMPASS[(COMPASS.index(facing) + {"F": 0, "W": 0, "R": 3, "C": 1}[letter]) % 4]
        cells.append((cells[-1][0] + down, cells[-1][1] + right))
    return cells


def written(tmp_path, method, instance, **options):
    results = compare({"m": method}, [instance], 1, progress=False, **options)
    results.replay(tmp_path / "a.json")
    return results, json.loads((tmp_path / "a.json").read_text())


def test_a_reversal(tmp_path):
    _, content = written(tmp_path, "pibt", Instance.on_grid(["..."], [(0, 1)], [(0, 0)], headings=["right"]))
    assert content == {
        "actionModel": "MAPF_T",
        "version": "2024 LoRR",
        "teamSize": 1,
        "makespan": 3,
        "numTaskFinished": 1,
        "start": [[0, 1, "E"]],
        "actualPaths": ["R,R,F"],
        "plannerPaths": ["R,R,F"],
        "tasks": [[0, 0, [0, 0]]],
        "actualSchedule": ["0:0"],
        "events": [[3, 0, 0, 1]],
        "errors": [],
        "scheduleErrors": [],
    }


@pytest.mark.parametrize("headings", [None, "random"])
@pytest.mark.parametrize("on_goal", ["stay", "next", "vanish"])
@pytest.mark.parametrize(
    "dynamics", [[Delay(0.3), Pause(0.1)], WrongTurn(0.2)], ids=["delays", "wrong turns"]
)
def test_planviz_sees_each_agent_where_it_stands_and_finish_each_task_there(
    dynamics, on_goal, headings, tmp_path
):
    instance = InstanceSampler(random_map(7, 7, 0.1), 4, dynamics, headings=headings)(1)
    results, content = written(tmp_path, "pibt", instance, on_goal=on_goal, max_cycles=90)
    assert (content["actionModel"] == "MAPF_T") == (headings is not None and isinstance(dynamics, list))
    paths = [as_planviz_reads(content, agent) for agent in range(4)]
    table = results.paths("m")
    assert all(
        paths[row.agent][row.time] == (row.row, row.col) for row in table[~table["in_transit"]].itertuples()
    )
    assert all(
        list(paths[agent][time]) == content["tasks"][task][2] for time, agent, task, _ in content["events"]
    )
    [row] = results.episodes.itertuples()
    expected = round(90 * row.throughput if on_goal == "next" else 4 * row.home)
    assert len(content["events"]) == expected


def test_a_collision_is_an_error(tmp_path):
    head_on = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])
    assert written(tmp_path, "independent", head_on)[1]["errors"] == [[0, 1, 1, "collision"]]
