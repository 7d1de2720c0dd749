from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evaluation import compare, score
from evaluation.reporting.intervals import bounded, estimate, over_trainings, rate
from ndmapf_env import Delay, Instance

TRIALS = 200


def scenarios(count, episodes=20):
    return pd.Series(np.repeat(range(count), episodes))


def coverage(interval, truth):
    return np.mean([found.low <= truth <= found.high for found in (interval() for _ in range(TRIALS))])


@pytest.mark.parametrize(("wins", "count"), [(0, 1), (1, 2), (7, 10), (50, 50), (1, 400), (9000, 10_000)])
def test_with_one_scenario_a_share_has_the_exact_binomial_interval(wins, count):
    found = rate(pd.Series(np.arange(count) < wins), scenarios(1, count), sole=True)
    assert found[1:] == pytest.approx(tuple(stats.binomtest(wins, count).proportion_ci()), abs=1e-4)


def test_it_is_the_quantile_that_sampling_gives():
    values, weights = np.array([0.9, 0.95, 0.2, 1.0]), np.random.default_rng(0).dirichlet(np.ones(5), 400_000)
    expected = np.quantile(weights @ [*values, 0], 0.025), np.quantile(weights @ [*values, 1], 0.975)
    assert rate(pd.Series(values), scenarios(4, 1))[1:] == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(
    "interval", [rate, lambda *given: bounded(*given, (0, 1))], ids=["share", "bootstrap"]
)
def test_one_more_failure_never_raises_an_end(interval):
    wins, ends = pd.Series(np.linspace(0.5, 1, 100)), []
    for episode in np.random.default_rng(0).permutation(100):
        ends.append(interval(wins, scenarios(10, 10))[1:])
        wins[episode] = 0
    assert (np.diff(ends, axis=0) <= 1e-6).all()


@pytest.mark.parametrize(("count", "hard"), [(5, 0.3), (10, 0.1), (25, 0.05), (100, 0.01)])
def test_shares_and_their_differences_are_covered_with_rare_hard_scenarios(count, hard):
    rng, clusters = np.random.default_rng(1), scenarios(count)

    def wins():
        return pd.Series(rng.random(len(clusters)) < np.where(rng.random(count) < hard, 0, 0.98)[clusters])

    truth = (1 - hard) * 0.98
    assert coverage(lambda: rate(wins(), clusters), truth) >= 0.93
    assert coverage(lambda: bounded(wins() - 1.0, clusters, (-1, 1), strict=True), truth - 1) >= 0.93


@pytest.mark.parametrize("count", [5, 25])
@pytest.mark.parametrize("shape", [9, 3])
@pytest.mark.parametrize("strict", [False, True])
def test_costs_are_covered_when_scenarios_differ(count, shape, strict):
    rng, clusters = np.random.default_rng(0), scenarios(count)

    def costs():
        return pd.Series(rng.gamma(shape, 2, count)[clusters] + rng.normal(0, 2, len(clusters)))

    assert coverage(lambda: estimate(costs(), clusters, strict=strict), 2 * shape) >= 0.92
    assert coverage(lambda: estimate(costs(), clusters, strict=strict), 4 * shape) < 0.6


@pytest.mark.parametrize("count", [3, 30, 900])
def test_a_paired_interval_is_never_a_point_and_a_difference_of_shares_stays_in_range(count):
    for value in (-1.0, 0.0, 1.0):
        same = pd.Series(np.full(20 * count, value))
        for found in (bounded(same, scenarios(count), (-1, 1)), estimate(same, scenarios(count))):
            assert found.low < found.high and found.low <= value <= found.high
        assert np.abs(bounded(same, scenarios(count), (-1, 1))).max() <= 1


def test_the_differences_between_tasks_do_not_widen_an_interval():
    tasks = scenarios(2, 60)
    values = 0.2 + 0.6 * tasks + np.random.default_rng(0).normal(0, 0.01, 120)
    pooled, by_task = (bounded(values, scenarios(40, 3), (0, 1), tasks=given) for given in (None, tasks))
    assert by_task.mean == pooled.mean and by_task.high - by_task.low < 0.03 < 0.15 < pooled.high - pooled.low


def test_three_trainings_cover_the_mean_of_all_trainings():
    rng, clusters = np.random.default_rng(0), scenarios(20, 3)

    def interval():
        values = pd.Series(np.tile(rng.normal(0.5, 0.05, 3), 20) + rng.normal(0, 0.05, 20)[clusters])
        return over_trainings(
            bounded(values, clusters, (0, 1)), values.groupby(values.index % 3).mean(), (0, 1)
        )

    assert coverage(interval, 0.5) >= 0.92


def test_on_the_stored_episodes_the_bootstrap_covers_and_tells_more_methods_apart():
    """The stored instances stand for all there are, and new suites are drawn from them."""
    episodes = score("independent", "quick", progress=False).episodes.query("method != 'yours'")
    table = episodes.pivot(index=["task", "scenario", "episode"], columns="method", values="score")
    rng, clusters = np.random.default_rng(0), scenarios(20, 2)
    covered, told = [], []
    for _, own in table.groupby("task"):
        own = own.dropna(axis=1)
        sides = [(own[name], (0, 1)) for name in own]
        sides += [(own[one] - own[other], (-1, 1)) for one, other in combinations(own, 2)]
        for values, ends in sides:
            for _ in range(3):
                drawn = pd.Series(values.to_numpy().reshape(20, 2)[rng.integers(20, size=20)].ravel())
                usual, strict = (bounded(drawn, clusters, ends, strict=flag) for flag in (False, True))
                covered.append(usual.low <= values.mean() <= usual.high)
                if ends[0] < 0 and 0.05 < abs(values.mean()) < 0.2:
                    told.append([found.low * found.high > 0 for found in (usual, strict)])
    power, strict_power = np.mean(told, axis=0)
    assert np.mean(covered) >= 0.92 and power > 0.5 and strict_power < 0.1


def test_a_small_sure_loss_is_significant_unless_the_intervals_are_strict():
    class Walker:
        def __init__(self, late):
            self.late = late

        def act(self, obs):
            return {"agent_0": 4 * int(obs["agent_0"]["time"][0] >= self.late)}

    lanes = [Instance.on_grid(["." * (n + 1)], [(0, 0)], [(0, n)], Delay(0.2)) for n in range(20, 45)]
    results = compare({"prompt": Walker(0), "late": Walker(2)}, lanes, 3, progress=False)
    usual, strict = (results.paired("prompt", "late", strict=flag).loc["score"] for flag in (False, True))
    assert strict["low"] < 0 < usual["low"] and strict["difference"] == usual["difference"]
    assert (results.summary(strict=True)["efficiency_low"] < results.summary()["efficiency_low"]).all()
