from dataclasses import replace

import numpy as np
import pytest

from evaluation import Results, score
from evaluation.runner import ExecutionOptions, Runner
from evaluation.scoring import suites
from evaluation.scoring.baseline_methods import baselines_of
from evaluation.scoring.stored import StoredBaselines
from evaluation.scoring.suites import HEADINGS
from ndmapf_env.protocol import TRACKS

pytestmark = pytest.mark.slow

MAY_COLLIDE = ["Independent", "PolicyLNS, risk 0.001"]


@pytest.mark.parametrize("task", HEADINGS.tasks, ids=lambda task: task.name)
def test_the_baselines_play_their_stored_episodes_again(task):
    methods = baselines_of(task)
    if task.agents > 5:  # The others take seconds.
        labels = ["PIBT", "Reactive"] + ["LaCAM", "FollowPlan, messages"] * (task.agents <= 24)
        methods = {label: methods[label] for label in labels}
    [case] = replace(HEADINGS, instances=1, episodes=1).cases(task)
    stored = StoredBaselines.load(HEADINGS).records(task, [case])
    records = Runner(methods, [case], ExecutionOptions(isolate=False, progress=False)).run(0, None)
    assert case.instance.headings
    for number, label in enumerate(methods):
        np.testing.assert_allclose(
            records[number, 0].outcomes, stored[label][0].outcomes, 1e-6, err_msg=label
        )


@pytest.mark.parametrize("task", HEADINGS.tasks, ids=lambda task: task.name)
def test_no_safe_baseline_collides_and_no_step_limit_cuts_off_a_plan(task):
    cases = HEADINGS.cases(task)
    episodes = Results.of_rows(cases, StoredBaselines.load(HEADINGS).records(task, cases)).episodes
    assert episodes[~episodes["method"].isin(MAY_COLLIDE)]["collisions"].sum() == 0
    assert episodes.query("method in ('LaCAM', 'DeltaPolicyCBS') and solved")["success"].all()


def test_a_method_is_scored_against_baselines_of_every_track(monkeypatch):
    monkeypatch.setitem(suites.SUITES, "headings", replace(HEADINGS.only(["grid-headings"]), instances=3))
    card = score("pibt", "headings", progress=False)
    assert set(card.overall["track"]) == set(TRACKS)
    assert card.overall.loc["PIBT", "difference"] == 0
