"""Maps, starts and goals in the forms in which people have them."""

import io

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from ndmapf_env import InputError, Instance, InstanceSampler

WALLS = np.array([[0, 0, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0]], bool)
PIXELS = np.where(WALLS, 20, 230).astype(np.uint8)
CSV = "0,0,0,1\n0,1,0,0\n0,0,0,0\n"
MOVINGAI = "type octile\nheight 3\nwidth 4\nmap\n...@\n.@..\n....\n"
STARTS, GOALS = [(0, 0), (2, 3)], [(2, 0), (0, 2)]


def walls_of(grid):
    return InstanceSampler(grid, 1)(0).graph.obstacles


SAME_MAPS = {
    "spaces": "\n  . . . @\n  . @ . .\n  . . . .\n",
    "commas": CSV,
    "semicolons": CSV.replace(",", ";").replace("\n", ";\r\n"),
    "spreadsheet": CSV.replace("1", "1E+00") + ",,,\n",
    "digits": "0001\n0100\n0000",
    "one line": "...@ .@.. ....",
    "spaced rows": [". . . #", ". # . .", ". . . ."],
    "header": MOVINGAI,
    "characters": [list(row) for row in ("...@", ".@..", "....")],
    "floats": WALLS.astype(float),
    "table": pd.read_csv(io.StringIO(CSV), header=None),
    "table of characters": pd.DataFrame(np.where(WALLS, "@", ".")),
    "picture": Image.fromarray(PIXELS),
    "deep picture": Image.fromarray(PIXELS.astype(np.uint16) * 257),
    "ink on nothing": Image.fromarray(np.dstack([0 * PIXELS] * 3 + [255 * WALLS.astype(np.uint8)])),
}


@pytest.mark.parametrize("form", SAME_MAPS)
def test_a_map_is_read_rightly(form):
    assert np.array_equal(walls_of(SAME_MAPS[form]), WALLS)


def test_files_are_read_by_path_or_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my yard.map").write_text(MOVINGAI)
    (tmp_path / "yard.csv").write_text(CSV, encoding="utf-16")
    Image.fromarray(PIXELS).save("yard.PNG")
    np.save("yard.npy", WALLS)
    np.savetxt("yard.txt", WALLS)
    for file in tmp_path.iterdir():
        assert all(np.array_equal(walls_of(form), WALLS) for form in (file, str(file), file.name))
    (tmp_path / "cut.png").write_bytes((tmp_path / "yard.PNG").read_bytes()[:50])
    with pytest.raises(InputError, match=r"cut\.png: this is damaged"):
        walls_of("cut.png")


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ("missing.map", "no such .map file"),
        (PIXELS, r"\(0, 0\) is 230.*array < 128"),
        (np.zeros((3, 4, 3)), r"shape \(3, 4, 3\)"),
        (pd.read_csv(io.StringIO(CSV)), "header=None"),
        (pd.DataFrame([[0, np.nan], [0, 0]]), r"\(0, 1\) is nan"),
        ("0,,1\n0,0,0", "row 0: a cell is empty"),
        ("... ...\n... ...", "'...' is not one cell"),
        (". . .\n. .", "row 1: the row has 2 cells"),
        ([[0, 0], [0]], "differ in length"),
        (Image.new("1", (5000, 1)), "width"),
        ({"a": 1}, "not a dict"),
    ],
    ids=range(11),
)
def test_a_bad_map_names_its_cause(grid, cause):
    with pytest.raises(InputError, match=cause):
        walls_of(grid)


@pytest.mark.parametrize(
    "hold",
    [
        lambda cells: {1: cells[1], 0: cells[0]},
        lambda cells: {"agent_1": cells[1], "agent_0": cells[0]},
        lambda cells: np.array(cells, float),
        lambda cells: pd.DataFrame(cells),
        lambda cells: pd.DataFrame(cells, columns=["row", "col"])[["col", "row"]],
        lambda cells: pd.Series(cells),
        iter,
    ],
)
def test_starts_and_goals_come_in_any_container(hold):
    for starts in (STARTS, hold(STARTS)):
        instance = Instance.on_grid(WALLS, starts, hold(GOALS))
        assert (instance.starts, instance.goals) == (STARTS, GOALS)


def test_goals_follow_the_names_of_the_starts():
    instance = Instance.on_graph([(0, 1), (1, 2), (2, 0)], {"bob": 1, "ann": 2}, {"ann": 0, "bob": 2})
    assert (instance.starts, instance.goals) == ([1, 2], [2, 0])


@pytest.mark.parametrize(
    ("starts", "goals", "cause"),
    [
        (set(STARTS), GOALS, "no order"),
        ([{0, 2}, (2, 3)], GOALS, "not a cell"),
        ([(0.5, 0), (2, 3)], GOALS, "not a cell"),
        (pd.DataFrame(STARTS, columns=["x", "y"]), GOALS, "Call them row and col"),
        (dict(zip("ab", STARTS)), dict(zip("ac", GOALS)), "different agents"),
        (STARTS, dict(zip("ab", GOALS)), "keys must be 0, 1"),
    ],
    ids=range(6),
)
def test_containers_that_could_be_misread_are_refused(starts, goals, cause):
    with pytest.raises(InputError, match=cause):
        Instance.on_grid(WALLS, starts, goals)


def read_scenario(folder, text):
    (folder / "a.map").write_text(MOVINGAI)
    (folder / "a.scen").write_text(text)
    return Instance.from_movingai(folder / "a.map", folder / "a.scen")


@pytest.mark.parametrize(
    "text",
    [
        "0 a.map 0 0 0 0 0 2 0\n0 a.map 0 0 3 2 2 0 0",
        "# a swap\nversion 1\n0 a.map 4 3 0 0 0 2 2.0  # the 1st\n0 a #2.map 4 3 3 2 2 0 3.0 // the other",
        "bucket,map,width,height,sx,sy,gx,gy,length\n0,a.map,4,3,0,0,0,2,2\n0,a.map,4,3,3,2,2,0,3",
        "0 a.map 4 3 0 0 0 2\n0 a.map 4 3 3 2 2 0",
        "0 0 0 2\n3, 2, 2, 0",
    ],
    ids=["no size", "comments", "column names", "no lengths", "coordinates alone"],
)
def test_scenarios_written_by_hand_load(text, tmp_path):
    instance = read_scenario(tmp_path, text)
    assert (instance.starts, instance.goals) == (STARTS, GOALS)


def test_one_row_that_was_cut_off_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 2: expected the 9 fields"):
        read_scenario(tmp_path, "0 a.map 4 3 0 0 0 2 2.0\n0 a.map 4 3 3 2 2 0")
