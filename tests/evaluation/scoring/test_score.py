import hashlib
import json
from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest

from evaluation import BatchPolicy, Results, score
from evaluation.runner import ExecutionOptions, Runner
from evaluation.running.job import JobKey, Record
from evaluation.running.methods import parse_method
from evaluation.running.play import OUTCOME
from evaluation.scoring import baselines, suites
from evaluation.scoring.baseline_methods import baselines_of, kind_of
from evaluation.scoring.scorecard import Entry
from evaluation.scoring.scoring import scorecard_of
from evaluation.scoring.stored import StoredBaselines, as_scored
from evaluation.scoring.suites import FIRST_QUICK, FIRST_STANDARD, HEADINGS, QUICK, ROBUST, STANDARD
from evaluation.verification.run import verify
from ndmapf_env import WrongTurn, draws, preset
from ndmapf_env.presets import PRESETS
from planners.classical.deadlocks import Occupancy, find_deadlocks, is_deadlocked, occupy
from tests.released.folders import HERE as RELEASED
from tests.support import browser_page

pytestmark = pytest.mark.slow

HERE = ExecutionOptions(isolate=False, progress=False)


class Still:
    calls = 0

    def act(self, obs):
        Still.calls += 1
        return dict.fromkeys(obs, 0)


@pytest.fixture
def small(monkeypatch):
    """The first instances of a one-shot and of a lifelong task."""
    tasks = tuple(task for task in FIRST_QUICK.tasks if task.name in ("grid-mixed", "maze-lifelong"))
    monkeypatch.setitem(suites.SUITES, "quick", replace(FIRST_QUICK, tasks=tasks, instances=3))


@pytest.mark.parametrize(
    ("suite", "digest"),
    [
        (FIRST_QUICK, "22aa6e5cbb7ca103"),
        (FIRST_STANDARD, "5bfc04f04afa3d65"),
        (QUICK, "fba6a2ba5bb30436"),
        (STANDARD, "03d773fd9411604f"),
        (ROBUST, "3e86d1ef5f9e7df1"),
        (HEADINGS, "6b6aee833a879b25"),
    ],
    ids=["quick-v1", "standard-v1", "quick-v2", "standard-v2", "robust-v1", "headings-v1"],
)
def test_a_released_suite_never_changes(suite, digest):
    cases = [case for task in suite.tasks for case in suite.cases(task)]
    rules = ("on_collision", "max_cycles", "on_goal", "stop_at_goals")
    described = [
        (case.instance.fingerprint, case.seeds, [case.options[key] for key in rules]) for case in cases
    ]
    assert hashlib.sha256(repr(described).encode()).hexdigest()[:16] == digest
    assert len({case.labels["scenario"] for case in cases}) == len(cases)


@pytest.mark.parametrize("task", FIRST_STANDARD.tasks, ids=lambda task: task.name)
def test_the_first_baselines_play_their_stored_episodes_again(task):
    cases = replace(FIRST_STANDARD, instances=2, episodes=1).cases(task)
    stored = StoredBaselines.load(FIRST_STANDARD).records(task, cases)
    # PolicyLNS's were stored before the penalty method, and DeltaPolicyCBS's had a clock.
    methods = baselines_of(task) | {"DeltaPolicyCBS": parse_method("dpcbs")}
    methods = {label: method for label, method in methods.items() if label in stored}
    if task.agents > 24:
        # Rounding differs between processors, and may tip one of a network's many choices. And LaCAM's
        # one-shot episodes were stored while the processor decided a tie in its guidance.
        labels = ["LaCAM", "PIBT"] if task.on_goal == "next" else ["PIBT"]
        methods = {label: methods[label] for label in labels}
    if isinstance(task.dynamics, WrongTurn):  # These were stored before the shield kept out of deadlocks.
        del methods["Shielded generalist"]
    again = Runner(methods, cases[1:], HERE).run(0, None)
    for number, label in enumerate(methods):
        assert again[number, 0].status == stored[label][1].status
        now, then = (
            one.outcomes[:, : OUTCOME.index("moves")] for one in (again[number, 0], stored[label][1])
        )
        np.testing.assert_allclose(now, then, 1e-6, err_msg=label)


def test_the_stored_episodes_are_small_and_free_of_collisions():
    assert len((files("evaluation.scoring") / "standard-v1.npz").read_bytes()) < 2_000_000
    outcomes = np.concatenate(
        [rows for name, rows in StoredBaselines.load(FIRST_STANDARD).arrays.items() if "outcomes" in name]
    )
    assert len(outcomes) > 9000
    assert not outcomes[:, 2].any()


@pytest.mark.parametrize("task", STANDARD.tasks, ids=lambda task: task.name)
def test_the_baselines_play_their_stored_episodes_again(task):
    methods = baselines_of(task)
    if task.agents > 24:  # Rounding differs between processors, and may tip one of a network's many choices.
        methods = {label: methods[label] for label in ("Independent", "LaCAM", "PIBT")}
    if task.name.endswith("turns"):  # The first is too slow there, and the second now has another search.
        del methods["DeltaPolicyCBS"], methods["PolicyLNS, risk 0.001"]
    if task.name in ("rooms", "maze", "random-turns"):  # There it takes too long for a test.
        del methods["DeltaPolicyCBS-0.001"]
    if task.name in ("rooms", "maze"):
        del methods["DeltaPolicyCBS"]
    [case] = replace(STANDARD, instances=1, episodes=1).cases(task)
    stored = StoredBaselines.load(STANDARD).records(task, [case])
    again = Runner(methods, [case], HERE).run(0, None)
    for number, label in enumerate(methods):
        now = as_scored(STANDARD, task, again[number, 0])
        assert now.status == stored[label][0].status
        np.testing.assert_allclose(now.outcomes, stored[label][0].outcomes, 1e-6, err_msg=label)


def test_each_instance_can_be_won_without_risk_and_no_safe_solution_is_cut_off():
    assert len((files("evaluation.scoring") / "standard-v2.npz").read_bytes()) < 3_000_000
    stored = StoredBaselines.load(STANDARD)
    for task in (task for task in STANDARD.tasks if task.on_goal == "stay"):
        cases = STANDARD.cases(task)
        episodes = Results.of_rows(cases, stored.records(task, cases)).episodes
        assert episodes.query("method == 'LaCAM'").groupby("instance")["success"].any().all(), task.name
        planned = episodes.query("method == 'DeltaPolicyCBS'")
        assert planned["success"].equals(planned["solved"]), task.name
        assert planned["solved"].all() or isinstance(task.dynamics, WrongTurn), task.name


def test_no_seed_of_a_suite_is_reachable_from_training():
    tasks = [task for suite in (FIRST_STANDARD, STANDARD, ROBUST, HEADINGS) for task in suite.tasks]
    seeds = [seed for task in tasks for seed in task.seeds(40)]
    assert len(set(seeds)) == len(seeds)
    assert all(seed % 2 == 1 and seed >= 2**63 for seed in seeds)
    trained = [preset(name, "train")(seed) for name in PRESETS for seed in (0, 1, *seeds[:3])]
    assert all(int(instance.origin.split()[1]) % 2 == 0 for instance in trained)
    assert all(draws.derive(seed, draws.NEXT_EPISODE) < 2**63 for seed in seeds)
    pytest.importorskip("torch")
    from evaluation.learning.generalist.maps import generated

    assert all(int(generated(seed).origin.split()[1]) < 2**63 for seed in seeds[:40])


def test_a_baseline_differs_from_its_own_stored_episodes_by_nothing(small):
    card = score("pibt", name="PIBT", progress=False)
    overall = card.overall
    assert card.name == "PIBT (yours)"
    assert card.score.mean == overall.loc["PIBT", "score"]
    assert overall.loc["PIBT", "difference"] == 0 > overall.loc["LaCAM", "difference"]
    assert overall["track"].tolist() == ["offline"] * 2 + ["local"] * 2 + ["team"] * 4
    assert "DeltaPolicyCBS" not in overall.index
    assert "DeltaPolicyCBS" in card.tasks["grid-mixed"].methods
    by_task = card.episodes.groupby(["method", "task"])["efficiency"].mean()
    assert overall.loc["PolicyLNS", "score"] == pytest.approx(by_task["PolicyLNS", "grid-mixed"] / 2)
    assert overall["score_low"].le(overall["score"]).all()
    assert overall["score"].lt(overall["score_high"]).all()
    assert "Collision mode: block" in card.to_text()
    assert "unsupported" in card.to_markdown()


def test_it_writes_its_files_and_resumes(small, tmp_path):
    card = score(Still(), name="<b>50%_mine", track="local", out=tmp_path, progress=False)
    assert card.score.mean == 0
    assert card.overall.loc["<b>50%_mine", "track"] == "local"
    assert r"50\%\_mine" in (tmp_path / "summary.tex").read_text(encoding="utf-8")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>50" not in page
    assert "&lt;b&gt;50" in page
    assert len(pd.read_csv(tmp_path / "episodes.csv")) == (9 + 8) * 3 * 2
    assert Results.load(tmp_path).methods == ["<b>50%_mine"]
    with pytest.raises(ValueError, match="different configuration"):
        score("pibt", out=tmp_path, progress=False)


def test_a_method_that_raises_has_no_score_and_is_reported(small):
    class Broken:
        def act(self, obs):
            raise KeyError("weights")

    with pytest.warns(UserWarning, match="weights"):
        card = score(Broken(), progress=False)
    assert np.isnan(card.score).all()
    assert card.overall["difference"].isna().all()
    assert "error on 6 instance" in card.to_latex()
    assert card.overall_sections[0].cells[-1][:4] == ["yours", "not stated", "-", "error"]
    assert card.overall.index[-1] == "yours"
    assert card.overall["track"].iloc[-1] == "not stated"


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
    task = FIRST_QUICK.tasks[0]
    with pytest.raises(ValueError, match="other instances"):
        StoredBaselines.load(FIRST_STANDARD).records(task, FIRST_QUICK.cases(task)[::-1])


def test_the_first_version_keeps_its_figures():
    overall = score("pibt", "quick-v1", progress=False).overall
    assert overall.loc["yours", "score"] == pytest.approx(overall.loc["PIBT", "score"])
    assert overall.loc["LaCAM", ["score", "score_low", "score_high"]].tolist() == pytest.approx(
        [0.8978705, 0.8674433, 0.9127014], abs=1e-6
    )
    with pytest.raises(ValueError, match="blocks collisions"):
        score("pibt", "quick-v1", on_collision="count")


def is_locked(instance):
    occupancy, count = Occupancy.empty(instance.graph.num_vertices), 0
    for agent, (start, goal) in enumerate(zip(instance.start_indices, instance.goal_indices)):
        count = occupy(occupancy, count, start, agent, start == goal)
    find_deadlocks(instance.graph.outcomes, occupancy, count)
    return any(is_deadlocked(occupancy, start) for start in instance.start_indices)


def test_just_the_draws_with_deadlocked_starts_are_left_out():
    for task in (task for task in STANDARD.tasks if isinstance(task.dynamics, WrongTurn)):
        draws = replace(task, left_out=()).instances(STANDARD.instances + len(task.left_out))
        assert tuple(at for at, instance in enumerate(draws) if is_locked(instance)) == task.left_out
        assert not any(map(is_locked, task.instances(STANDARD.instances)))


def test_the_intervals_of_the_one_shot_scores_are_at_most_twice_as_wide_as_in_the_third_release():
    cases = [case for task in STANDARD.tasks for case in STANDARD.cases(task)]
    records = {JobKey(0, at): Record("timeout") for at in range(len(cases))}
    card = scorecard_of(STANDARD, Entry("none"), cases, records)
    released = json.loads((RELEASED / "v3" / "facts.json").read_text())["interval_widths"]
    for method, then in released.items():
        assert card.overall.loc[method, "score_high"] - card.overall.loc[method, "score_low"] < 2 * then, (
            method
        )


@pytest.fixture(scope="module")
def small_baselines(tmp_path_factory):
    """A small suite of the second version, with baselines of its own."""
    folder = tmp_path_factory.mktemp("baselines")
    names = ("grid-mixed", "random-small", "maze-lifelong", "ring-roads")
    tasks = tuple(replace(task, max_cycles=40) for task in STANDARD.tasks if task.name in names)
    suite = replace(STANDARD, tasks=tasks, instances=4, episodes=2)
    few = ("DeltaPolicyCBS", "Independent", "Generalist", "PIBT")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(baselines, "baselines_of", lambda task: {one: baselines_of(task)[one] for one in few})
        baselines.make_baselines(suite, folder / f"{suite.name}.npz", folder / "work", HERE)
    return suite, folder


@pytest.fixture
def second(small_baselines, monkeypatch):
    """A function that scores a method on that suite."""
    suite, folder = small_baselines
    monkeypatch.setitem(suites.SUITES, suite.name, suite)
    monkeypatch.setattr("evaluation.scoring.stored.files", lambda _: folder)
    return lambda agent, **options: score(agent, suite.name, progress=False, **options)


def test_collisions_count_unless_they_are_blocked_and_every_output_says_which(second, tmp_path):
    counted = second("generalist", out=tmp_path / "count")
    blocked = second("generalist", on_collision="block", out=tmp_path / "block")
    assert counted.score.mean < blocked.score.mean
    assert blocked.episodes["collisions"].sum() == 0
    for card, mode in ((counted, "count"), (blocked, "block")):
        assert card.overall.loc["Generalist", ["difference", "lifelong_difference"]].tolist() == [0, 0]
        for file in ("episodes.csv", "jobs.csv", "summary.csv", "summary.md", "summary.tex", "report.html"):
            assert f"Collision mode: {mode}" in (tmp_path / mode / file).read_text(encoding="utf-8")
        assert verify(tmp_path / mode).faults == []


def test_no_method_gets_a_zero_for_what_it_cannot_play(second):
    card = second("generalist")
    planner = card.overall.loc["DeltaPolicyCBS"]
    own = card.episodes.query("method == 'DeltaPolicyCBS' and task in ('grid-mixed', 'random-small')")
    means = own.groupby("instance")["cost"].mean()
    alone = {case.labels["instance"]: case.least for one in card.tasks.values() for case in one._cases}
    assert planner["score"] == pytest.approx(np.mean([alone[name] / cost for name, cost in means.items()]))
    assert np.isnan(planner["lifelong"])
    assert planner["track_check"] == "not refuted"
    assert card.errors() == []
    assert set(card.tasks["ring-roads"].jobs.query("method == 'yours'")["status"]) == {"unsupported"}
    proven = card.jobs.query("method == 'DeltaPolicyCBS' and task != 'ring-roads'")["optimal"].sum()
    assert proven > 0
    assert card.overall_sections[0].cells[1][-1] == f"{proven}/8"


def test_a_method_is_first_compared_with_the_best_planner_and_learner_of_its_track(monkeypatch):
    monkeypatch.setitem(suites.SUITES, "quick", replace(QUICK.only(["maze", "maze-lifelong"]), instances=20))
    card = score("reactive", progress=False)
    title, (_, *rows) = card.track_section
    assert [(row[2], row[-1]) for row in rows] == [
        *[("yours", ""), ("FollowPlan, local", "worse"), ("Careful", "not clear")],
        *[("yours", ""), ("Reactive", "not clear"), ("Careful", "not clear")],
    ]
    assert rows[1][4].startswith(f"{card.score.mean - card.overall.loc['FollowPlan, local', 'score']:.3f} [")
    assert card.to_text().startswith(title)
    assert title == "Within the local track"
    assert (card.best("planned", track="team"), card.best("learned", track="offline")) == ("LaCAM", None)
    assert (card.best("learned", track="messages"), card.best("planned", "lifelong", "messages")) == (
        "Talker",
        None,
    )


def test_just_the_baselines_with_a_network_count_as_learned():
    for task in (*STANDARD.tasks, *ROBUST.tasks, *HEADINGS.tasks):
        for label, method in baselines_of(task).items():
            has_network = method.target in ("careful", "talker", "generalist", "ppo")
            assert kind_of(label) == ("learned" if has_network else "planned")


def test_an_earlier_score_keeps_its_episodes_if_a_new_baseline_has_its_name():
    suite = replace(QUICK.only(["grid-mixed"]), instances=2)
    cases = suite.cases(suite.tasks[0])
    played = StoredBaselines.load(suite).records(suite.tasks[0], cases)["LaCAM"]
    card = scorecard_of(suite, Entry("Talker"), cases, {JobKey(0, at): own for at, own in enumerate(played)})
    scores = card.overall["score"]
    assert scores["Talker (yours)"] == scores["LaCAM"] != scores["Talker"]


def test_a_method_cannot_be_put_on_a_narrower_track_than_it_needs(second):
    with pytest.warns(UserWarning, match="on the team track, as it says itself"):
        assert second("pibt", track="local").overall.loc["yours", "track"] == "team"
    pooling = BatchPolicy(lambda flat: (flat - flat.mean(axis=0))[:, 180:185])
    with pytest.warns(UserWarning, match="changed with observations that cannot reach it"):
        assert second(pooling, track="local").overall.loc["yours", "track"] == "team"


def test_a_setting_that_the_baselines_lack_stands_in_every_table(second):
    card = second("pibt", view_radius=7)
    assert card.to_text().count("view_radius=7") == card.to_latex().count(r"view\_radius=7") == 7


def test_several_trainings_are_one_method_whose_interval_covers_their_spread(second, tmp_path):
    one, same, mixed = second("pibt"), second(["pibt"] * 2), second(["pibt", "pibt", Still()], out=tmp_path)
    assert same.score.mean == pytest.approx(one.score.mean)
    assert list(mixed.overall.index).count("yours") == 1
    assert mixed.score.mean == pytest.approx(2 / 3 * one.score.mean)
    assert mixed.score.low == 0 < same.score.low
    assert set(mixed.episodes.query("method == 'yours'")["training"]) == {1, 2, 3}
    assert verify(tmp_path).faults == []


def test_a_changed_score_is_found(second, tmp_path):
    second("pibt", out=tmp_path, strict=True)
    assert verify(tmp_path).faults == []
    summary = pd.read_csv(tmp_path / "summary.csv")
    summary.loc[summary["method"] == "yours", "score"] += 0.01
    summary.to_csv(tmp_path / "summary.csv", index=False)
    [fault] = verify(tmp_path).faults
    assert fault.startswith("summary.csv, method yours: score is")


def test_the_report_says_why_a_method_lost(second, tmp_path):
    card = second(["independent", Still()], out=tmp_path)
    own = card.episodes.query("method == 'yours' and task == 'grid-mixed'")
    collided = (own["collisions"] > 0).sum()
    with browser_page(tmp_path / "report.html") as page:
        assert (
            f"lost {collided} to collisions and 8 to timeouts" in page.locator(".causes").first.inner_text()
        )
        assert page.eval_on_selector_all(
            ".maps img", "all => all.length > 3 && all.every(one => one.naturalWidth)"
        )
        mine, best = page.locator("#panels figcaption b").all_inner_texts()
        assert mine == "yours #2"
        assert best in ("DeltaPolicyCBS", "PIBT")
        assert "cut off" in page.locator("#panels figcaption span").first.inner_text()
        page.click("#play")
        page.wait_for_function("document.getElementById('time').value > 0")
