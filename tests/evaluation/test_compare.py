import json
import random

import numpy as np
import pandas as pd
import pytest

from evaluation import Results, compare
from evaluation.reporting.statistics import estimate, rate
from ndmapf_env import Delay, Instance, WrongTurn, preset
from planners import PIBT, DeltaPolicyCBS, Independent, KRobustCBS, PlanningFailed
from tests.support import play

TINY = [preset("tiny", "test")(seed) for seed in range(3)]


class Dice:
    def act(self, obs):
        return {name: random.choice([np.random.randint(5), 0]) for name in obs}


class Picky(Independent):
    def plan(self, instance):
        if instance.starts[0] == (0, 0):
            raise PlanningFailed("timeout", "too far")
        return super().plan(instance)


def corridor(start):
    return Instance.on_grid(["." * 9], [(0, start)], [(0, 8)], Delay(0.5))


def test_methods_play_the_same_episodes_which_the_seed_column_repeats():
    results = compare({"a": Independent(), "b": DeltaPolicyCBS()}, [corridor(0), corridor(0)], episodes=20)
    a, b = (group["cost"].tolist() for _, group in results.episodes.groupby("method"))
    assert a == b and a[:20] != a[20:] and results.episodes["seed"].nunique() == 40
    solution = Independent().plan(corridor(0))
    assert [play(solution, corridor(0), seed)["cost"] for seed in results.episodes["seed"][:40]] == a
    assert results.paired("a", "b").loc["cost"].tolist() == [0, 0, 0, 40]


def test_episodes_do_not_depend_on_workers_or_on_the_caller_s_generators():
    methods = {"dice": Dice(), "pibt": PIBT(), "dpcbs": "dpcbs"}
    random.seed(1)
    alone = compare(methods, TINY, 4, max_cycles=20).episodes
    assert random.random() == random.Random(1).random()
    pd.testing.assert_frame_equal(alone, compare(methods, TINY, 4, workers=2, max_cycles=20).episodes)
    assert not alone["cost"].equals(compare(methods, TINY, 4, seed=1, max_cycles=20).episodes["cost"])


def test_plan_and_reset_are_called_if_they_exist():
    calls = []

    class Spy(Dice):
        def plan(self, instance):
            calls.append("plan")

        def reset(self):
            calls.append("reset")

    compare({"spy": Spy()}, TINY[:2], 2, max_cycles=2)
    assert calls == ["plan", "reset", "reset"] * 2


def test_failing_on_the_hard_instance_does_not_look_cheap():
    results = compare(
        {"all": Independent(), "picky": Picky(), "lost": Dice()},
        [corridor(0), corridor(3)],
        10,
        max_cycles=16,
        seed=1,
    )
    summary = results.summary()
    assert len(results.episodes) == 60 and results.episodes.query("not solved")["cost"].isna().all()
    assert summary["solved"].tolist() == [1, 0.5, 1] and summary["success"].tolist() == [1, 0.5, 0]
    assert summary.loc["all", "cost"] == summary.loc["picky", "cost"] and np.isnan(
        summary.loc["lost", "cost"]
    )
    assert summary["common"].tolist() == [10, 10, 0] and summary["penalised_cost"].is_monotonic_increasing
    assert summary.loc["all", "regret"] == pytest.approx(summary.loc["all", "cost"] - 7.5)


def test_errors_and_refusals_are_recorded_and_the_rest_go_on(tmp_path):
    class Broken:
        def act(self, obs):
            return 1 / 0

    instance = Instance.on_grid(["..", ".."], [(0, 0)], [(1, 1)], WrongTurn(0.1))
    with pytest.warns(UserWarning, match="broken failed.*ZeroDivisionError"):
        jobs = compare(
            {"broken": Broken(), "k": KRobustCBS(), "fine": Independent()}, [instance], 2, out=tmp_path
        ).jobs
    assert (
        jobs["status"].tolist() == ["error", "unsupported", "solved"] and "return 1 / 0" in jobs["message"][0]
    )


def test_a_stored_run_resumes_and_never_mixes_with_another(tmp_path):
    methods = {"dpcbs": DeltaPolicyCBS(), "pibt": PIBT()}
    first = compare(methods, TINY, 3, out=tmp_path)
    table, kept = (tmp_path / "episodes.csv").read_bytes(), (tmp_path / "jobs" / "0-0.npz").stat().st_mtime_ns
    pd.testing.assert_frame_equal(Results.load(tmp_path).episodes, first.episodes)
    (tmp_path / "jobs" / "1-1.npz").unlink()
    assert Results.load(tmp_path).jobs["status"].tolist().count("pending") == 1
    (tmp_path / "jobs" / "1-2.npz").write_bytes(b"damaged")
    compare(methods, TINY, 3, out=tmp_path)
    assert (tmp_path / "episodes.csv").read_bytes() == table and (
        tmp_path / "jobs" / "0-0.npz"
    ).stat().st_mtime_ns == kept
    for change, name in (
        ({"seed": 1}, "seed"),
        ({"episodes": 4}, "episodes"),
        ({"instances": TINY[::-1]}, "instances"),
        ({"on_collision": "block"}, "env"),
        ({"methods": methods | {"dpcbs": DeltaPolicyCBS(prune=0.1)}}, "methods"),
    ):
        with pytest.raises(ValueError, match=f"changed: {name}"):
            compare(**{"methods": methods, "instances": TINY, "episodes": 3, "out": tmp_path} | change)
    assert (
        json.loads((tmp_path / "manifest.json").read_text())["seeds"][0]
        == first.episodes["seed"][:3].tolist()
    )


def test_a_replay_is_the_recorded_episode():
    results = compare({"dice": Dice()}, [preset("grid-turns")(0)], 4, max_cycles=15)
    for row in results.episodes.itertuples():
        frames = results._frames("dice", row.instance, row.episode)
        hits = sum(frame.collided.sum() for frame in frames)
        assert len(frames) == row.steps + 1 and row.collisions / 4 <= hits <= 2 * row.collisions


@pytest.mark.parametrize("instances", [5, 25])
def test_intervals_cover_the_truth_when_instances_differ(instances):
    rng, clusters, covered = np.random.default_rng(0), pd.Series(np.repeat(range(instances), 20)), []
    for _ in range(300):
        costs = pd.Series(rng.gamma(9, 2, instances)[clusters] + rng.normal(0, 2, len(clusters)))
        wins = pd.Series(rng.random(len(clusters)) < rng.beta(4, 1, instances)[clusters])
        found = (estimate(costs, clusters), 18), (rate(wins, clusters), 0.8)
        covered.append([interval.low <= truth <= interval.high for interval, truth in found])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.04)


def test_a_perfect_record_still_has_an_interval():
    assert rate(pd.Series([True] * 50), pd.Series([0] * 50), sole=True) == pytest.approx(
        (1, 0.025 ** (1 / 50), 1)
    )
