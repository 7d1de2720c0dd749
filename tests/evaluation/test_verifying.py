"""Checking a run's folder, joining runs, and writing out an episode's paths."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from PIL import Image
from typer.testing import CliRunner

from evaluation import Results, compare
from evaluation.cli import app
from evaluation.outputs import checksum
from evaluation.scoring.verifying import verify
from ndmapf_env import InputError, Instance, preset
from ndmapf_env.files.archive import read_archive, write_archive
from planners import Independent

TINY = [preset("tiny", "test")(seed) for seed in range(3)]


def run(methods, instances=TINY, **options):
    return compare(
        {name: name for name in methods}, instances, **{"episodes": 4, "progress": False} | options
    )


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    run(["pibt", "independent"], out=folder)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def test_an_untouched_run_holds(folder):
    done = command("verify", folder)
    assert done.exit_code == 0 and "all 24 episodes" in done.output


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_the_runs_of_earlier_releases_hold(release):
    found = verify(Path(__file__).parents[1] / "released" / release / "run")
    assert found.faults == [] and found.episodes > 0


def change_job(folder, array, at, value, hidden=False):
    path = folder / "jobs" / "0-1.npz"
    header, arrays = read_archive(path, "job")
    arrays[array][at] = value(arrays[array][at])
    if hidden:
        header["actions_checksum"] = checksum(arrays["actions"].tobytes())
    write_archive(path, "job", header, arrays)


def change_table(folder, name, row, column):
    table = pd.read_csv(folder / name)
    table.loc[row, column] -= 0.5
    table.to_csv(folder / name, index=False)


def change_instance(folder):
    TINY[0].save(folder / "instances" / "2.json")


def change_manifest(folder, key):
    manifest = json.loads((folder / "manifest.json").read_text())
    del manifest["checksum"]
    manifest[key][1] = manifest[key][0] if key == "seeds" else 1000
    manifest["checksum"] = checksum(json.dumps(manifest).encode())
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (
            lambda at: change_job(at, "outcomes", (2, 0), lambda cost: cost - 1),
            "episode 2: the actions give cost",
        ),
        (lambda at: change_job(at, "outcomes", (2, 5), lambda steps: steps + 1), "one action for each"),
        (
            lambda at: change_job(at, "actions", (-1, 0), lambda old: (old + 1) % 5),
            "0-1.npz): its actions have",
        ),
        (lambda at: change_job(at, "actions", slice(2), lambda old: 0, True), "episode 0: the actions give"),
        (lambda at: change_job(at, "actions", (0, 0), lambda old: 9), "one action for each"),
        (lambda at: change_table(at, "episodes.csv", 5, "cost"), f"{TINY[1].name}, episode 1: cost is"),
        (lambda at: change_table(at, "summary.csv", 1, "score_low"), "method independent: score_low is"),
        (change_instance, "2.json has changed"),
        (lambda at: change_manifest(at, "least"), "costs when alone"),
        (lambda at: change_manifest(at, "seeds"), "belongs to another run"),
        (lambda at: (at / "jobs" / "1-0.npz").unlink(), "1 jobs are missing"),
    ],
)
def test_a_change_is_found_and_named(folder, change, named):
    change(folder)
    done = command("verify", folder)
    assert done.exit_code == 1 and named in done.output


def test_joined_runs_equal_one_run_of_all_their_methods(folder, tmp_path):
    joined = Results.join([folder, run(["dpcbs"], TINY[::-1])])
    pd.testing.assert_frame_equal(joined.episodes, run(["pibt", "independent", "dpcbs"]).episodes)
    run(["dpcbs"], out=tmp_path / "other")
    assert command("join", folder, tmp_path / "other", "--out", tmp_path / "all").exit_code == 0
    assert len(pd.read_csv(tmp_path / "all" / "summary.csv")) == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"instances": TINY[:2]}, "instances differ"),
        ({"seed": 1}, "seed"),
        ({"on_collision": "block"}, "another on_collision"),
        ({"methods": ["pibt"]}, "named 'pibt'"),
    ],
)
def test_runs_on_other_episodes_are_not_joined(folder, options, cause):
    with pytest.raises(InputError, match=cause):
        Results.join([folder, run(**{"methods": ["lacam:iterations=1"]} | options)])


def test_paths_as_a_table_and_as_text(tmp_path):
    instance = Instance.on_grid(["...", "..."], [(0, 0), (1, 2)], [(0, 2), (1, 1)])
    results = run(["independent"], [instance])
    paths = results.paths("independent")
    assert paths.query("agent == 0")[["time", "row", "col"]].to_numpy().tolist() == [
        [t, 0, t] for t in range(3)
    ]
    (tmp_path / "a.txt").write_text("mine")
    for suffix in ("csv", "txt", "paths"):
        results.replay(tmp_path / f"a.{suffix}")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a.csv"), paths, check_dtype=False)
    assert (tmp_path / "a.txt").read_text() == "0:(0,0),(2,1),\n1:(1,0),(1,1),\n2:(2,0),(1,1),\n"
    assert (tmp_path / "a.paths").read_text().splitlines()[1] == "Agent 1: (1,2)->(1,1)->"
    assert (tmp_path / "a.old1.txt").read_text() == "mine"


def test_a_graph_s_paths_name_its_vertices(tmp_path):
    results = run(["independent"], [Instance.on_graph([("a", "=b", 2)], ["a"], ["=b"])])
    results.replay(tmp_path / "a.csv")
    paths = pd.read_csv(tmp_path / "a.csv")
    assert paths["vertex"].tolist() == ["a", "a", "'=b"] and paths["in_transit"].tolist() == [
        False,
        True,
        False,
    ]
    with pytest.raises(InputError, match="grids alone"):
        results.replay(tmp_path / "a.txt")


def test_a_file_s_content_fits_its_suffix(folder, tmp_path):
    for _ in range(2):
        assert command("replay", folder, "--out", tmp_path / "a.png").exit_code == 0
    with Image.open(tmp_path / "a.png") as picture:
        assert picture.format == "PNG" and picture.n_frames > 1
    writers = {
        "a.mp4": Results.load(folder).replay,
        "a.json": Independent().plan(TINY[0]).save,
        "a.npz": TINY[0].save,
    }
    for name, write in writers.items():
        with pytest.raises(InputError, match="Let its name end in"):
            write(tmp_path / name)
        assert not (tmp_path / name).exists()
