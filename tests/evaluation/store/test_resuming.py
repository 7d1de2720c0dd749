"""A stored result belongs to the method that made it, and nothing is lost."""

import enum
import functools
import os
import shutil
import subprocess
import sys
import threading

import pandas as pd
import pytest

from evaluation import Results, compare
from ndmapf_env import Instance, preset

pytestmark = pytest.mark.slow

LANE = Instance.on_grid(["...."], [(0, 0)], [(0, 3)])
TINY = [preset("tiny", "test")(seed) for seed in range(3)]
WAIT, RIGHT = 0, 4
READER = """
import helper

class Mine:
    def __init__(self, weights="", log=None):
        self.action = int(open(weights or "computed" + ".bin").read()) + helper.SHIFT
        if log:
            open(log, "a").write("planned")

    def act(self, obs):
        return dict.fromkeys(obs, self.action)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "helper", raising=False)
    for name, text in {
        "mine.py": READER,
        "helper.py": "SHIFT = 0",
        "w.bin": "0",
        "computed.bin": "0",
    }.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def run(method, instances=(LANE,), **options):
    return compare({"m": method}, list(instances), 1, **{"out": "run", "max_cycles": 5} | options)


class Calling:
    __slots__ = ("function",)

    def __init__(self, function):
        self.function = function

    def act(self, obs):
        return dict.fromkeys(obs, self.function())


def from_a_notebook(source):
    exec(source, cell := {"__name__": "__main__"})
    return cell["Mine"]()


MAKERS = {
    "closure": lambda a: Calling(lambda: a),
    "default": lambda a: Calling(lambda b=a: b),
    "partial": lambda a: Calling(functools.partial(max, {a})),
    "cached": lambda a: Calling(functools.cache(lambda: a)),
    "notebook": lambda a: from_a_notebook(
        f"class Mine:\n def act(self, obs): return dict.fromkeys(obs, {a})"
    ),
    "global": lambda a: from_a_notebook(
        f"A = {a}\nclass Mine:\n def act(self, o): return dict.fromkeys(o, A)"
    ),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_an_equal_method_resumes_and_a_changed_one_is_refused(make, folder):
    run(make(WAIT))
    written = (folder / "run/jobs/0-0.npz").stat().st_mtime_ns
    run(make(WAIT))
    assert (folder / "run/jobs/0-0.npz").stat().st_mtime_ns == written
    with pytest.raises(ValueError, match="changed: methods"):
        run(make(RIGHT))


@pytest.mark.parametrize(
    ("text", "file"),
    [
        ("mine.py:Mine:weights=w.bin", "w.bin"),
        ("mine.py:Mine", "helper.py"),
    ],
)
def test_a_changed_file_is_noticed_but_not_one_that_the_method_writes(text, file, folder):
    run(f"{text}:log=calls.txt")
    written = (folder / "run/jobs/0-0.npz").stat().st_mtime_ns
    run(f"{text}:log=calls.txt")
    assert (folder / "run/jobs/0-0.npz").stat().st_mtime_ns == written
    assert (folder / "calls.txt").read_text() == 2 * "planned"  # The second time, for one episode.
    (folder / file).write_text((folder / file).read_text().replace("0", "4"))
    with pytest.raises(ValueError, match=f"changed: methods.*{file}"):
        run(f"{text}:log=calls.txt")


@pytest.mark.parametrize("file", ["mine.py", "w.bin"])
def test_a_file_that_is_edited_in_mid_run_stops_it(file, folder):
    class Editor(Calling):
        def plan(self, instance):
            os.system(f"echo >> {file}")

    with pytest.raises(ValueError, match=f"{file} has changed during the run"):
        compare({"m": "mine.py:Mine:weights=w.bin", "editor": Editor(int)}, TINY, 1, max_cycles=2)


def test_a_change_that_only_playing_shows_has_all_jobs_played_again(folder):
    lanes = [LANE, Instance.on_grid(["..."], [(0, 0)], [(0, 2)])]
    assert not run("mine.py:Mine", lanes).episodes["success"].any()
    stale = (folder / "run/jobs/0-1.npz").read_bytes()
    (folder / "computed.bin").write_text(str(RIGHT))
    with pytest.warns(UserWarning, match="did not repeat a stored episode"):
        assert run("mine.py:Mine", lanes).episodes["success"].all()
    (folder / "run/jobs/0-1.npz").write_bytes(stale)  # as if the run had been cut short
    assert run("mine.py:Mine", lanes).episodes["success"].all()


def test_a_module_that_is_imported_late_or_from_a_package_counts(folder):
    (folder / "kit").mkdir()
    (folder / "kit/inner.py").write_text("from . import values\n")
    (folder / "kit/values.py").write_text("UNUSED = 0\n")
    (folder / "late.py").write_text(
        "class Mine:\n def act(self, obs):\n  import kit.inner\n  return dict.fromkeys(obs, 0)\n"
    )
    run("late.py:Mine")
    (folder / "kit/values.py").write_text("UNUSED = 1\n")
    with pytest.raises(ValueError, match=r"values\.py as it was then"):
        run("late.py:Mine")


def test_a_stated_fingerprint_takes_the_place_of_the_pickle(folder):
    class Remote:
        def __init__(self, fingerprint):
            self.fingerprint, self.connection = fingerprint, (step for step in iter(int, 1))

        def act(self, obs):
            return dict.fromkeys(obs, WAIT)

    run(Remote("v1"))
    written = (folder / "run/jobs/0-0.npz").stat().st_mtime_ns
    run(Remote("v1"))
    assert (folder / "run/jobs/0-0.npz").stat().st_mtime_ns == written
    with pytest.raises(ValueError, match="changed: methods"):
        run(Remote("v2"))


SCRIPT = """
import enum, functools, os
import numpy as np
import helper
from evaluation import BatchPolicy
from evaluation.store.identity import identity_of
from planners import Shielded

class Mood(enum.Enum):
    CALM = 1

class Mine:
    names = {"one", "two", "three", "four"}

    def __init__(self):
        self.parts = [Mood.CALM, np.arange(3), functools.partial(max, 1), Shielded(BatchPolicy(lambda x: x))]
        self.parts.append(np.random.default_rng(0))
        try:
            import torch
            torch.manual_seed(0)
            self.parts.append(torch.nn.Linear(2, 2))
        except ImportError:
            pass

    def act(self, obs):
        return {name: helper.SHIFT for name in obs if name not in {"a", "b", "c"}}

before = identity_of(Mine())
helper.SHIFT = 1
assert before.is_whole and identity_of(Mine()).digest != before.digest
print(before.digest)
"""


def test_an_object_is_the_same_in_another_process_and_another_place(folder):
    digests = set()
    for seed, name in enumerate(["script.py", "other_name.py"]):
        (folder / name).write_text("\n" * seed + SCRIPT)
        variables = os.environ | {"PYTHONHASHSEED": str(seed)}
        digests.add(subprocess.check_output([sys.executable, name], env=variables))
    assert len(digests) == 1


def test_what_cannot_be_identified_is_never_reused():
    def make(action):
        return Calling((action for _ in iter(int, 1)).__next__)

    assert not run(make(WAIT)).episodes["success"][0]
    with pytest.warns(UserWarning, match="cannot be identified"):
        assert run(make(RIGHT)).episodes["success"][0]


def test_the_same_call_resumes_though_plan_has_stored_things():
    planned = []

    class Mine:
        def plan(self, instance):
            planned.append(instance.name[-1])
            self.instance, self.thread = instance, threading.Thread()
            if len(planned) == 2:
                raise KeyboardInterrupt

        def act(self, obs):
            return dict.fromkeys(obs, 0)

    agent = Mine()
    with pytest.raises(KeyboardInterrupt):
        run(agent, TINY)
    for _ in range(2):
        run(agent, TINY)
    assert planned == ["0", "1", "0", "1", "2", "0"]  # Each resumption plays an episode of the first again.
    agent.depth = 3
    with pytest.raises(ValueError, match="changed: methods"):
        run(agent, TINY)


def test_a_folder_has_one_writer(folder):
    class Intruder(Calling):
        def plan(self, instance):
            with pytest.raises(ValueError, match="Another run"):
                run("pibt")
            refused.append(True)

    refused = []
    run(Intruder(int))
    assert refused


@pytest.mark.skipif(sys.platform == "win32", reason="It cannot delete a folder whose lock file is open.")
def test_a_run_stops_if_its_folder_is_taken_over(folder):
    class Intruder(Calling):
        def plan(self, instance):
            shutil.rmtree("run")
            run("pibt")

    with pytest.raises(ValueError, match="deleted or taken over"):
        run(Intruder(int))
    assert Results.load("run").jobs["track"].tolist() == ["team"]


def test_jobs_are_tied_to_their_run(folder):
    run("pibt")
    run("independent", out="other")
    shutil.copy("other/jobs/0-0.npz", "run/jobs")
    with pytest.raises(ValueError, match="belongs to another run"):
        Results.load("run")
    assert run("pibt").jobs["track"].tolist() == ["team"]


@pytest.mark.parametrize(
    "name", ["summary.md", "episodes.csv", "instances/0.json", "manifest.json", "jobs/0-0.npz"]
)
def test_a_file_in_the_way_is_refused_and_kept(name, folder):
    (folder / "run" / name).parent.mkdir(parents=True)
    (folder / "run" / name).write_text("{}")
    with pytest.raises(ValueError, match=os.path.basename(name)):
        run("independent")
    assert (folder / "run" / name).read_text() == "{}"


def test_resuming_repairs_any_damaged_file_and_keeps_what_was_edited(folder):
    first = run("independent", TINY[:2]).episodes
    for name in ("manifest.json", "instances/1.json", "jobs/0-1.npz", "episodes.csv"):
        path = folder / "run" / name
        whole = path.read_bytes()
        for damaged in (whole[: len(whole) // 2], whole.replace(b"4", b"5"), None):
            path.unlink() if damaged is None else path.write_bytes(damaged)
            if name != "episodes.csv" and damaged not in (None, whole):
                with pytest.raises(ValueError, match=path.name):
                    Results.load("run")
            run("independent", TINY[:2])
            pd.testing.assert_frame_equal(Results.load("run").episodes, first)
            assert "npz" in name or path.read_bytes() == whole
    assert (folder / "run/episodes.old1.csv").read_bytes() == whole[: len(whole) // 2]


def test_jobs_that_have_not_run_are_no_failures(folder):
    run("dpcbs", TINY, max_cycles=64)
    (folder / "run/jobs/0-1.npz").unlink()
    results = Results.load("run")
    with pytest.warns(UserWarning, match="1 episodes are pending"):
        summary = results.summary().iloc[0]
    assert summary[["success", "solved", "episodes", "pending"]].tolist() == [1, 1, 2, 1]
    assert results.episodes["success"].mean() == 1
    assert "pending" in results.to_latex()
    results.export("partial")


class Stop(enum.StrEnum):
    GATE = "gate"


@pytest.mark.parametrize("vertex", [Stop.GATE, frozenset([1, 2]), b"x", None, 1e999, (1, ("a", 2.5))])
@pytest.mark.parametrize("name", [7, "caf\udce9", "a\0\n=b"])
def test_any_name_is_stored_and_read_back(vertex, name, monkeypatch):
    monkeypatch.setattr("evaluation.reporting.report._plots", lambda *_: [])
    instance = Instance.on_graph([(vertex, "end")], [vertex], ["end"], name=name)
    run("independent", [instance])
    [(found, loaded)] = Results.load("run").instances.items()
    assert found == loaded.name == str(name)
    assert loaded.fingerprint == instance.fingerprint


class Flaky:
    def act(self, obs):
        if os.environ.get("FLAKY"):
            raise OSError("not now")
        return dict.fromkeys(obs, RIGHT)


def test_a_job_that_ended_in_an_error_is_played_again(monkeypatch):
    monkeypatch.setenv("FLAKY", "yes")
    with pytest.warns(UserWarning, match="not now"):
        compare({"mine": Flaky()}, [LANE], 1, out="run", progress=False)
    monkeypatch.delenv("FLAKY")
    assert compare({"mine": Flaky()}, [LANE], 1, out="run", progress=False).episodes["success"].all()
