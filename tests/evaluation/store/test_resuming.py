"""A stored result belongs to the method that made it, and nothing is lost."""

import enum
import os
import shutil
import sys

import pandas as pd
import pytest

from evaluation import BatchPolicy, LearnedPolicy, Results, compare
from evaluation.verification.run import verify
from ndmapf_env import Instance, preset
from planners import PIBT, Shielded

pytestmark = pytest.mark.slow

LANE = Instance.on_grid(["...."], [(0, 0)], [(0, 3)])
TINY = [preset("tiny", "test")(seed) for seed in range(3)]
WAIT, RIGHT = 0, 4
SOURCE = """
class Mine:
    def __init__(self, weights="w.bin", version=None):
        self.action = int(open(weights).read())
        self.fingerprint = version

    def act(self, obs):
        return dict.fromkeys(obs, self.action)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "w.bin").write_text("0")
    return tmp_path


def run(method, instances=(LANE,), **options):
    return compare({"m": method}, list(instances), 1, **{"out": "run", "max_cycles": 5} | options)


class Calling:
    __slots__ = ("function",)

    def __init__(self, function):
        self.function = function

    def act(self, obs):
        return dict.fromkeys(obs, self.function())


class Stating(Calling):
    def __init__(self, action, fingerprint):
        super().__init__(lambda: action)
        self.fingerprint = fingerprint


class Forwarding(Stating):
    def __init__(self, action):
        self.function, self.inner = lambda: action, Stating(WAIT, "never changes")

    def __getattr__(self, name):
        return getattr(vars(self).get("inner"), name)


class Inheriting(LearnedPolicy):
    def __init__(self, action):
        self.layers, self.action = [], action

    def act(self, obs):
        return dict.fromkeys(obs, self.action)

    plan = reset = None


def succeeds(method, **options):
    return run(method, **options).episodes["success"].all()


UNKNOWN = {
    "object": lambda action: Calling(lambda: action),
    "in our wrapper": lambda action: BatchPolicy(lambda flat: [action]),
    "forwarded fingerprint": Forwarding,
    "our fingerprint": Inheriting,
}


@pytest.mark.parametrize("make", UNKNOWN.values(), ids=UNKNOWN)
def test_a_method_without_a_fingerprint_is_played_again_and_its_results_are_kept(make, capsys):
    assert not succeeds(make(WAIT))
    assert not succeeds(make(RIGHT), resume=True)
    assert succeeds(make(RIGHT))
    assert "earlier-1" in capsys.readouterr().err
    assert not Results.load("run/earlier-1").episodes["success"].any()
    assert not verify("run/earlier-1").faults
    assert not verify("run").faults


@pytest.mark.parametrize("wrap", [lambda agent: agent, Shielded])
def test_a_fingerprint_decides(wrap, folder):
    assert not succeeds(wrap(Stating(WAIT, "v1")))
    assert not succeeds(wrap(Stating(RIGHT, lambda: "v1")))
    assert not (folder / "run/earlier-1").exists()
    assert succeeds(wrap(Stating(RIGHT, "v2")), resume=True)
    assert not succeeds(wrap(Stating(WAIT, "v3")))
    assert Results.load("run/earlier-2").episodes["success"].all()


def test_a_method_that_is_named_by_text_resumes_by_the_same_rule(folder):
    assert not succeeds("mine.py:Mine:version=1")
    (folder / "w.bin").write_text(str(RIGHT))
    assert not succeeds("mine.py:Mine:version=1")
    assert succeeds("mine.py:Mine", resume=True)  # Its text has changed.
    (folder / "w.bin").write_text(str(WAIT))
    assert succeeds("mine.py:Mine", resume=True)
    assert not succeeds("mine.py:Mine")


def test_only_the_user_s_methods_are_played_again(folder):
    def written():
        compare({"ours": PIBT(), "mine": Calling(int)}, [LANE], 1, out="run", max_cycles=5)
        return [(folder / f"run/jobs/{method}-0.npz").stat().st_mtime_ns for method in (0, 1)]

    assert [then == now for then, now in zip(written(), written())] == [True, False]


@pytest.mark.parametrize(
    ("first", "second"),
    [("pibt", "pibt:seed=1"), (PIBT(), PIBT(seed=1)), (Shielded(PIBT()), Shielded(PIBT(seed=1)))],
)
def test_a_change_to_one_of_our_methods_is_refused(first, second):
    run(first)
    with pytest.raises(ValueError, match="changed: methods"):
        run(second, resume=True)


@pytest.mark.parametrize("text", ["policy.npz", "ppo:path=policy.npz"])
def test_a_model_file_resumes_until_it_changes(text, capsys):
    LearnedPolicy.load().save("policy.npz")
    run(text)
    run(text)
    assert "reusing 1 stored" in capsys.readouterr().err
    LearnedPolicy.generalist().save("policy.npz")
    with pytest.raises(ValueError, match="changed: methods"):
        run(text)


def test_a_source_file_that_is_edited_in_mid_run_stops_it(folder):
    class Editor(Calling):
        def plan(self, instance):
            (folder / "mine.py").write_text(SOURCE + "# edited")

    with pytest.raises(ValueError, match=r"mine\.py has changed during the run"):
        compare({"m": "mine.py:Mine", "editor": Editor(int)}, TINY, 1, max_cycles=2)


def test_an_interrupted_run_goes_on_where_it_was():
    planned = []

    class Mine(Calling):
        def plan(self, instance):
            planned.append(instance.name[-1])
            if len(planned) == 2:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(Mine(int), TINY)
    run(Mine(int), TINY, resume=True)
    assert planned == ["0", "1", "1", "2"]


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
        for damaged in (whole[: len(whole) // 2], whole.replace(b"1", b"2"), None):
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
