from dataclasses import replace
from importlib.resources import files

import numpy as np
import pytest

from evaluation import Results, score
from evaluation.runner import ExecutionOptions, Runner
from evaluation.scoring import suites
from evaluation.scoring.baseline_methods import baselines_of
from evaluation.scoring.stored import StoredBaselines
from evaluation.scoring.suites import KNOWN_MODEL, ROBUST, WRONG_MODEL
from evaluation.verification.run import verify

pytestmark = pytest.mark.slow

REACTIVE = ["Careful", "PIBT"]
DECENTRALISED = ["Reactive", "FollowPlan, local", "FollowPlan, messages", "Careful, handshake", "Talker"]


@pytest.fixture(scope="module")
def stored_episodes():
    stored = StoredBaselines.load(ROBUST)
    cases = {task: ROBUST.cases(task) for task in ROBUST.tasks}
    return {task: Results.of_rows(own, stored.records(task, own)).episodes for task, own in cases.items()}


@pytest.mark.parametrize("task", ROBUST.tasks, ids=lambda task: task.name)
def test_the_baselines_play_their_stored_episodes_again(task):
    methods = baselines_of(task)
    if task.name not in ("grid-unexpected-delays", "random-unexpected-failures"):  # The others take seconds.
        labels = ["PIBT", "LaCAM, replanning"] if task.agents > 24 else ["Independent", "LaCAM", *REACTIVE]
        labels += ["PolicyLNS, risk 0.001"] * (task.name == "grid-failures")
        methods = {label: methods[label] for label in labels}
    [case] = replace(ROBUST, instances=1, episodes=1).cases(task)
    stored = StoredBaselines.load(ROBUST).records(task, [case])
    again = Runner(methods, [case], ExecutionOptions(isolate=False, progress=False))
    records = again.run(0, None)
    for number, label in enumerate(methods):
        assert records[number, 0].status == stored[label][0].status
        np.testing.assert_allclose(
            records[number, 0].outcomes, stored[label][0].outcomes, 1e-6, err_msg=label
        )


def test_the_stored_episodes_are_small():
    assert len((files("evaluation.scoring") / "robust-v1.npz").read_bytes()) < 3_000_000


def test_just_the_wrong_model_tasks_have_actual_dynamics():
    for task in ROBUST.tasks:
        assert (task.instances(1)[0].actual is not None) == (task.part == WRONG_MODEL), task.name


def test_no_step_limit_cuts_off_a_plan(stored_episodes):
    for task, episodes in stored_episodes.items():
        planned = episodes[~episodes["method"].isin(REACTIVE + DECENTRALISED) & episodes["solved"]]
        assert planned.query("collisions == 0")["success"].all(), task.name


def test_methods_that_watch_the_others_never_collide_under_a_known_model(stored_episodes):
    for task, episodes in stored_episodes.items():
        methods = episodes["method"]
        watching = episodes[methods.isin(REACTIVE + DECENTRALISED) | methods.str.startswith("LaCAM")]
        assert task.part != KNOWN_MODEL or watching["collisions"].sum() == 0, task.name


def test_unexpected_failures_make_lacam_collide_only_if_it_follows_closely(stored_episodes):
    [episodes] = [own for task, own in stored_episodes.items() if task.name == "random-unexpected-failures"]
    collisions = episodes.groupby("method")["collisions"].sum()
    assert collisions["LaCAM"] > 0 == collisions["LaCAM, no close following"]


@pytest.fixture
def small(monkeypatch):
    names = ("grid-failures", "grid-unexpected-delays", "random-unexpected-failures")
    suite = replace(ROBUST, tasks=tuple(task for task in ROBUST.tasks if task.name in names), instances=3)
    monkeypatch.setitem(suites.SUITES, "robust", suite)
    return names


def test_each_part_has_its_own_score_and_the_score_covers_all_tasks(small):
    card = score("pibt", "robust", progress=False)
    known, *wrong = (card.tasks[name].summary().loc["yours", "score"] for name in small)
    mine = card.overall.loc["yours"]
    assert mine["known_model"] == pytest.approx(known)
    assert mine["wrong_model"] == pytest.approx(np.mean(wrong))
    assert mine["score"] == pytest.approx(np.mean([known, *wrong]))
    assert card.overall.loc["PIBT", ["known_model_difference", "wrong_model_difference"]].tolist() == [0, 0]
    assert "Wrong-model score" in card.to_text()


def test_a_stored_score_is_verified(tmp_path, small, monkeypatch):
    stored = StoredBaselines.load(ROBUST)
    monkeypatch.setitem(suites.SUITES, ROBUST.name, suites.SUITES["robust"])
    monkeypatch.setattr(StoredBaselines, "load", lambda _: stored)
    score("pibt", "robust", out=tmp_path, progress=False)
    assert verify(tmp_path).faults == []


def test_collisions_cannot_be_blocked():
    with pytest.raises(ValueError, match="always counts collisions"):
        score("pibt", "robust", on_collision="block")


def test_what_a_method_is_told_does_not_name_the_task():
    told = {case.instance.name for task in ROBUST.tasks for case in replace(ROBUST, instances=1).cases(task)}
    assert told == {"robust-0"}
