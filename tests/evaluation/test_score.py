import hashlib
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from evaluation import Results, score
from evaluation.runner import Runner, Where
from evaluation.scoring import baselines, suites
from evaluation.scoring.baselines import Stored, baselines_of
from evaluation.scoring.suites import QUICK, STANDARD
from ndmapf_env import WrongTurn, draws, preset
from ndmapf_env.presets import PRESETS

HERE = Where(isolate=False, progress=False)


class Still:
    calls = 0

    def act(self, obs):
        Still.calls += 1
        return dict.fromkeys(obs, 0)


@pytest.fixture
def small(monkeypatch):
    """The first instances of a one-shot and of a lifelong task."""
    tasks = tuple(task for task in QUICK.tasks if task.name in ("grid-mixed", "maze-lifelong"))
    monkeypatch.setitem(suites._SUITES, "quick", replace(QUICK, tasks=tasks, instances=3))


@pytest.mark.parametrize(
    ("suite", "digest"),
    [(QUICK, "22aa6e5cbb7ca103"), (STANDARD, "5bfc04f04afa3d65")],
    ids=["quick", "standard"],
)
def test_a_released_suite_never_changes(suite, digest):
    cases = [case for task in suite.tasks for case in suite.cases(task)]
    rules = ("on_collision", "max_cycles", "on_goal", "stop_at_goals")
    described = [
        (case.instance.fingerprint, case.seeds, [case.options[key] for key in rules]) for case in cases
    ]
    assert hashlib.sha256(repr(described).encode()).hexdigest()[:16] == digest
    assert len({case.labels["scenario"] for case in cases}) == len(cases)


@pytest.mark.parametrize("task", STANDARD.tasks, ids=lambda task: task.name)
def test_the_baselines_play_their_stored_episodes_again(task):
    methods, cases = baselines_of(task), replace(STANDARD, instances=2, episodes=1).cases(task)
    stored = Stored.load().records(task, cases)
    assert list(stored) == list(methods)
    if task.agents > 24:
        # Rounding differs between processors, and may tip one of a network's many choices. And LaCAM's
        # one-shot episodes were stored while the processor decided a tie in its guidance.
        labels = ["LaCAM", "PIBT"] if task.on_goal == "next" else ["PIBT"]
        methods = {label: methods[label] for label in labels}
    if isinstance(task.dynamics, WrongTurn):  # These were stored before the shield kept out of clumps.
        del methods["Shielded generalist"]
    else:  # And these before the rising price.
        methods.pop("PolicyLNS", None)
    again = Runner(methods, cases[1:], [cases[1].instance], HERE).run(0, None)
    for number, label in enumerate(methods):
        assert again[number, 0].status == stored[label][1].status
        np.testing.assert_allclose(again[number, 0].outcomes, stored[label][1].outcomes, 1e-6, err_msg=label)


def test_the_stored_episodes_are_small_and_free_of_collisions():
    assert len((files("evaluation.scoring") / "standard-v1.npz").read_bytes()) < 2_000_000
    outcomes = np.concatenate([rows for name, rows in Stored.load().arrays.items() if "outcomes" in name])
    assert len(outcomes) > 9000 and not outcomes[:, 2].any()


def test_no_seed_of_a_suite_is_reachable_from_training():
    seeds = [seed for task in STANDARD.tasks for seed in task.seeds(STANDARD.instances)]
    assert len(set(seeds)) == len(seeds) and all(seed % 2 == 1 and seed >= 2**63 for seed in seeds)
    trained = [preset(name, "train")(seed) for name in PRESETS for seed in (0, 1, *seeds[:3])]
    assert all(int(instance.origin.split()[1]) % 2 == 0 for instance in trained)
    assert all(draws.derive(seed, draws.NEXT_EPISODE) < 2**63 for seed in seeds)
    pytest.importorskip("torch")
    from evaluation.learning.generalist.maps import generated

    assert all(int(generated(seed).origin.split()[1]) < 2**63 for seed in seeds[:40])


def test_a_baseline_differs_from_its_own_stored_episodes_by_nothing(small):
    card = score("pibt", name="PIBT", progress=False)
    overall = card.overall
    assert card.name == "PIBT (yours)" and card.score.mean == overall.loc["PIBT", "score"]
    assert overall.loc["PIBT", "difference"] == 0 > overall.loc["LaCAM", "difference"]
    assert overall["track"].tolist() == ["offline"] * 2 + ["local"] * 2 + ["team"] * 4
    assert "DeltaPolicyCBS" not in overall.index and "DeltaPolicyCBS" in card.tasks["grid-mixed"].methods
    by_task = card.episodes.groupby(["method", "task"])["efficiency"].mean()
    assert overall.loc["PolicyLNS", "score"] == pytest.approx(by_task["PolicyLNS", "grid-mixed"] / 2)
    assert (
        overall["score_low"].le(overall["score"]).all() and overall["score"].lt(overall["score_high"]).all()
    )
    assert "Collision mode: block" in card.to_text() and "unsupported" in card.to_markdown()


def test_it_writes_its_files_and_resumes(small, tmp_path):
    card = score(Still(), name="<b>50%_mine", track="local", out=tmp_path, progress=False)
    assert card.score.mean == 0 and card.overall.loc["<b>50%_mine", "track"] == "local"
    assert r"50\%\_mine" in (tmp_path / "summary.tex").read_text(encoding="utf-8")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>50" not in page and "&lt;b&gt;50" in page
    assert len(pd.read_csv(tmp_path / "episodes.csv")) == (9 + 8) * 3 * 2
    assert Results.load(tmp_path).methods == ["<b>50%_mine"]
    with pytest.raises(ValueError, match="different configuration"):
        score("pibt", out=tmp_path, progress=False)


def test_a_method_that_raises_scores_nothing_and_is_reported(small):
    class Broken:
        def act(self, obs):
            raise KeyError("weights")

    with pytest.warns(UserWarning, match="weights"):
        card = score(Broken(), progress=False)
    assert card.score.mean == 0 and "error on 6 instances" in card.to_latex()
    assert card.overall.index[-1] == "yours" and card.overall["track"].iloc[-1] == "not stated"


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"suite": "quik"}, "quick"), ({"track": "global"}, "track"), ({"name": ""}, "name")],
)
def test_bad_arguments_are_refused_before_any_work(options, cause):
    before = Still.calls
    with pytest.raises(ValueError, match=cause):
        score(Still(), **options)
    assert Still.calls == before


def test_episodes_of_other_instances_are_never_compared():
    task = QUICK.tasks[0]
    with pytest.raises(ValueError, match="other instances"):
        Stored.load().records(task, QUICK.cases(task)[::-1])


def test_making_the_baselines_gives_the_stored_file_s_content(monkeypatch, tmp_path):
    task = QUICK.tasks[0]
    part = replace(STANDARD, tasks=(task,), instances=2)
    shipped = Stored.load().records(task, part.cases(task))
    monkeypatch.setattr(baselines, "STANDARD", part)
    monkeypatch.setattr(baselines, "files", lambda _: tmp_path)
    baselines.make_baselines(tmp_path / "standard-v1.npz", tmp_path / "work", HERE)
    for label, records in Stored.load().records(task, part.cases(task)).items():
        if label != "PolicyLNS":  # It was stored before the rising price.
            assert np.array_equal(records[0].actions, shipped[label][0].actions)
            assert np.array_equal(records[1].outcomes, shipped[label][1].outcomes)
