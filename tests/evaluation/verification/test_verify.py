"""Checking a run's folder, joining runs, and writing out an episode's paths."""

import json
import shutil
from importlib.metadata import version

import pandas as pd
import pytest
from PIL import Image
from typer.testing import CliRunner

from evaluation import Results, compare
from evaluation.cli import app
from evaluation.outputs import checksum
from evaluation.verification.run import verify
from ndmapf_env import Delay, InputError, Instance, preset
from ndmapf_env.files.archive import read_archive, write_archive
from planners import Independent
from tests.released.folders import released_folder

pytestmark = pytest.mark.slow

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
    assert done.exit_code == 0
    assert "all 24 episodes" in done.output


@pytest.mark.parametrize("name", ["v1/run", "v2/run"])
def test_the_runs_of_the_first_releases_hold_and_their_tables_are_called_unchecked(name, tmp_path):
    found = verify(released_folder(name, tmp_path))
    assert found.faults == []
    assert any("summary.csv" in line and "no checksums" in line for line in found.unchecked)


@pytest.mark.parametrize("name", ["v2/score", "v3/run", "v3/mixed", "v3/score", "v4/run"])
def test_the_runs_of_earlier_releases_hold_until_a_figure_is_changed(name, tmp_path):
    folder = released_folder(name, tmp_path)
    found = verify(folder)
    assert found.faults == []
    assert any("summary.tex" in line for line in found.unchecked)
    change_table(folder, "summary.csv", 0, "score_low")
    assert verify(folder).faults == ["summary.csv has changed since the run wrote it."]


def test_an_earlier_release_s_table_for_a_paper_is_held_to_its_checksum(tmp_path):
    folder = released_folder("v3/run", tmp_path)
    change_text(folder, "summary.tex", "\n", "\r\n")
    assert verify(folder).faults == []
    change_text(folder, "summary.tex", "1.00", "0.99")
    assert verify(folder).faults == ["summary.tex has changed since the run wrote it."]


def test_an_earlier_run_holds_with_today_s_tables(tmp_path):
    folder = released_folder("v2/run", tmp_path)
    Results.load(folder).export(folder)
    assert verify(folder).faults == []


class Broken:
    def act(self, obs):
        raise KeyError('a,\r\n"b"')


@pytest.mark.filterwarnings("ignore")
def test_an_untouched_run_holds_whatever_its_names_and_statuses(tmp_path):
    names = ["NA", "007", " a\r\nb ", "=1+1", "caf\udce9\0", "x #1"]
    methods = dict.fromkeys(names, "independent") | {"1": Broken(), "1.0": ["pibt"] * 2, "nan": "dpcbs"}
    swap = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], name="")
    instances = [swap, *(Instance.on_grid([".."], [(0, 0)], [(0, 1)], name=name) for name in names)]
    compare(methods, instances, 1, out=tmp_path, max_cycles=5)
    found = verify(tmp_path)
    assert found.faults == []
    assert "7 job(s) of 1 have the status error" in " ".join(found.unchecked)


def test_a_table_that_was_saved_again_with_the_same_figures_holds(folder):
    for name in ("episodes.csv", "summary.csv"):
        pd.read_csv(folder / name).to_csv(
            folder / name, index=False, float_format="%.12g", encoding="utf-8-sig"
        )
    assert verify(folder).faults == []


def change_text(folder, name, old, new):
    content = (folder / name).read_bytes()
    assert old.encode() in content
    (folder / name).write_bytes(content.replace(old.encode(), new.encode()))


def change_status(folder, status, keeps_episodes=False):
    """Make a job drop out of the figures, and write tables to match."""
    path = folder / "jobs" / "1-1.npz"
    header, arrays = read_archive(path, "job")
    arrays = arrays if keeps_episodes else {name: array[:0] for name, array in arrays.items()}
    write_archive(path, "job", header | {"status": status}, arrays)
    Results.load(folder).export(folder)


def change_job(folder, array, at, value, hidden=False):
    path = folder / "jobs" / "0-1.npz"
    header, arrays = read_archive(path, "job")
    arrays[array][at] = value(arrays[array][at])
    if hidden:
        header["actions_checksum"] = checksum(arrays["actions"].tobytes())
    write_archive(path, "job", header, arrays)


def change_table(folder, name, row, column):
    table = pd.read_csv(folder / name, keep_default_na=False, na_values=[""])
    table.loc[row, column] -= 1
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
        (lambda at: change_table(at, "episodes.csv", 5, "seed"), "episode 1: seed is"),
        (lambda at: change_table(at, "jobs.csv", 4, "expected_cost"), "expected_cost is"),
        (lambda at: change_text(at, "summary.csv", ",score,", ",Score,"), "lacks the columns score"),
        (lambda at: change_text(at, "summary.csv", "mode: count", "mode: block"), "setting is"),
        (lambda at: change_text(at, "episodes.csv", ",count,", ",block,"), "on_collision is block"),
        (lambda at: change_text(at, "summary.tex", "1.00 {[}", "0.99 {[}"), "summary.tex, line"),
        (lambda at: change_text(at, "summary.md", "1.00 [", "0.99 ["), "summary.md, line 3"),
        (lambda at: change_text(at, "report.html", ">1.00 <", ">0.99 <"), "report.html, line"),
        (
            lambda at: [
                change_text(at, "tables.json", version("ndmapf"), "0.4.0"),
                change_table(at, "summary.csv", 1, "score"),
            ],
            "score is",
        ),
        (lambda at: (at / "summary.csv").unlink(), "summary.csv is missing"),
        (lambda at: (at / "tables.json").unlink(), "tables.json is missing"),
        (lambda at: (at / "tables.json").write_text("[]"), "tables.json: the file is damaged"),
        (lambda at: shutil.copy(at / "jobs/1-0.npz", at / "jobs/2-0.npz"), "2-0.npz belongs to no job"),
        (lambda at: change_status(at, "lost"), "unfinished status 'lost'"),
        (lambda at: change_status(at, "pending"), "unfinished status 'pending'"),
        (lambda at: change_status(at, "skipped"), "unknown status 'skipped'"),
        (lambda at: change_status(at, "unsupported", True), "but holds episodes"),
    ],
)
def test_a_change_is_found_and_named(folder, change, named):
    change(folder)
    done = command("verify", folder)
    assert done.exit_code == 1
    assert named in done.output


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


def test_a_delayed_agent_s_follower_is_not_shown_on_the_same_cell(tmp_path):
    instance = Instance.on_grid(["..."], [(0, 1), (0, 0)], [(0, 2), (0, 1)], Delay(1.0, cells=[(0, 1)]))
    run(["independent"], [instance]).replay(tmp_path / "a.paths")
    assert (tmp_path / "a.paths").read_text() == "Agent 0: (0,1)->(0,2)->(0,2)->\nAgent 1: (0,0)->(0,1)->\n"


@pytest.mark.parametrize("suffix", ["txt", "paths"])
def test_paths_are_refused_if_both_ends_of_an_agent_s_edge_are_taken(suffix, tmp_path):
    # Agent 1 follows agent 0 onto its origin, while agent 2 crosses its target.
    starts, goals = [(1, 1), (1, 0), (0, 2)], [(1, 2), (1, 1), (2, 2)]
    results = run(["independent"], [Instance.on_grid(["..."] * 3, starts, goals, Delay(1.0, cells=[(1, 1)]))])
    assert results.episodes["success"].all()
    with pytest.raises(InputError, match="agents 0 and 2 would falsely seem to collide at time 1"):
        results.replay(tmp_path / f"a.{suffix}")


def test_a_collision_stays_in_the_paths(tmp_path):
    run(["independent"], [Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])]).replay(
        tmp_path / "a.txt"
    )
    assert "1:(1,0),(1,0)," in (tmp_path / "a.txt").read_text()


def test_a_graph_s_paths_name_its_vertices(tmp_path):
    results = run(["independent"], [Instance.on_graph([("a", "=b", 2)], ["a"], ["=b"])])
    results.replay(tmp_path / "a.csv")
    paths = pd.read_csv(tmp_path / "a.csv")
    assert paths["vertex"].tolist() == ["a", "a", "'=b"]
    assert paths["in_transit"].tolist() == [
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
        assert picture.format == "PNG"
        assert picture.n_frames > 1
    writers = {
        "a.mp4": Results.load(folder).replay,
        "a.json": Independent().plan(TINY[0]).save,
        "a.npz": TINY[0].save,
    }
    for name, write in writers.items():
        with pytest.raises(InputError, match="Let its name end in"):
            write(tmp_path / name)
        assert not (tmp_path / name).exists()
