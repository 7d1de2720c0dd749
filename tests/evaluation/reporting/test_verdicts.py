"""A table says only what is true."""

import numpy as np
import pandas as pd
import pytest

from evaluation import compare
from evaluation.reporting.statistics import sign_test
from ndmapf_env import Delay, Instance, InstanceSampler, preset

pytestmark = pytest.mark.slow

LANES = [Instance.on_grid(["." * 11] * 30, [(row, 0)], [(row, 10)]) for row in range(30)]


class Walker:
    def __init__(self, waits, raises_in=()):
        self.waits, self.raises_in = waits, raises_in

    def plan(self, instance):
        if instance.starts[0][0] in self.raises_in:
            raise KeyError("typo")

    def act(self, obs):
        return {name: 0 if own["time"][0] < self.waits else 4 for name, own in obs.items()}


def run(methods, instances=LANES, episodes=1, **options):
    return compare(methods, instances, episodes, progress=False, **options)


def pair_row(results, *names):
    [row] = [line for line in results.to_text().splitlines() if line.split()[:2] == list(names)]
    return row


def test_better_needs_an_interval_above_zero_and_the_sign_test_is_reported_beside_it():
    results = run({"quick": Walker(0), "steady": Walker(1), "slow": Walker(20)}, LANES[:12])
    assert results.paired("quick", "steady").loc["score", "low"] < 0
    assert pair_row(results, "quick", "steady").endswith("wins more often  not clear")
    assert pair_row(results, "quick", "slow").endswith("wins more often  better")


def trainings(rng, effect=0.0):
    """Three trainings a side that differ by luck, on 25 scenarios, with each pair of them aligned."""
    sides = [
        pd.DataFrame(
            [
                (scenario, training, mean + luck + rng.normal(0, 0.02))
                for training, luck in enumerate(rng.normal(0, 0.05, 3))
                for scenario in range(25)
            ],
            columns=["scenario", "training", "score"],
        )
        for mean in (effect, 0.0)
    ]
    pairs = sides[0].reset_index().merge(sides[1].reset_index(), on="scenario")
    return [side.iloc[pairs[key]].reset_index(drop=True) for side, key in zip(sides, ("index_x", "index_y"))]


def test_the_sign_test_allows_for_the_luck_of_the_trainings():
    rng = np.random.default_rng(0)
    assert sum(sign_test(*trainings(rng), "score")[2] < 0.05 for _ in range(60)) <= 3
    assert sign_test(*trainings(rng, effect=0.5), "score")[2] < 0.05


@pytest.mark.parametrize("raises_in", [range(30), [3]])
def test_a_method_that_raised_is_an_error_and_makes_nobody_better(raises_in, tmp_path):
    with pytest.warns(UserWarning, match="typo"):
        results = run({"mine": Walker(0, raises_in), "other": Walker(1)}, LANES[:9], out=tmp_path)
    summary = results.summary()
    assert summary.loc["mine", ["success", "score", "cost"]].isna().all()
    assert summary.loc["other", "common"] == 9
    assert results.paired("other", "mine")["difference"].isna().all()
    assert results.episodes.query("status == 'error'")["score"].isna().all()
    for text in (
        results.to_text(),
        results.to_markdown(),
        results.to_latex(),
        (tmp_path / "report.html").read_text(),
    ):
        assert "mine raised an error on" in text
        assert "better" not in text


def test_a_method_that_can_play_nothing_has_no_figures():
    results = run({"offline": "dpcbs", "team": "pibt"}, [preset("tiny-lifelong")(0)], max_cycles=5)
    assert results.summary()["score"].isna().tolist() == [True, False]
    assert results.paired("team", "offline")["difference"].isna().all()


def test_a_sweep_is_pooled_only_on_request():
    instances = [InstanceSampler(["...."] * 4, agents)(seed) for agents in (2, 6) for seed in range(2)]
    results = run({"a": "pibt", "b": "independent"}, instances)
    assert results.summary().index.names == ["agents", "method"]
    assert results.paired("a", "b").index.names == ["agents", "measure"]
    for write in (results.to_text, results.to_markdown, results.to_latex):
        assert write() == write("agents")
        assert "The rows pool all values of agents" in write(())
    assert list(results.summary(by=()).index) == ["a", "b"]


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("scenarios", [2, 9])
def test_an_interval_stays_within_its_figure_s_range(scenarios, strict):
    instances = [InstanceSampler(["....."] * 5, 3, Delay(0.5))(seed) for seed in range(scenarios)]
    results = run({"a": ["pibt", "independent"], "b": "lacam:iterations=1"}, instances, 2, max_cycles=12)
    summary, paired = results.summary(strict=strict), results.paired("a", "b", strict=strict)
    tops = dict.fromkeys(["success", "score", "efficiency"], 1) | {
        "cost": 36,
        "penalised_cost": 36,
        "makespan": 12,
    }
    for name, top in tops.items():
        assert not (summary[f"{name}_high"] > np.maximum(summary[name], top)).any()
        assert not (paired.loc[name, ["low", "high"]].abs() > top).any()
    assert not (summary.filter(like="_low").drop(columns="regret_low") < 0).any(axis=None)
