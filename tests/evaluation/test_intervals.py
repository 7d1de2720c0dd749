import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evaluation.reporting.intervals import bounded, estimate, rate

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


def test_one_more_failure_never_raises_an_end():
    wins, ends = pd.Series(np.ones(100, bool)), []
    for episode in np.random.default_rng(0).permutation(100):
        ends.append(rate(wins, scenarios(10, 10))[1:])
        wins[episode] = False
    assert (np.diff(ends, axis=0) <= 1e-6).all()


@pytest.mark.parametrize(("count", "hard"), [(5, 0.3), (10, 0.1), (25, 0.05), (100, 0.01)])
def test_shares_and_their_differences_are_covered_with_rare_hard_scenarios(count, hard):
    rng, clusters = np.random.default_rng(1), scenarios(count)

    def wins():
        return pd.Series(rng.random(len(clusters)) < np.where(rng.random(count) < hard, 0, 0.98)[clusters])

    truth = (1 - hard) * 0.98
    assert coverage(lambda: rate(wins(), clusters), truth) >= 0.93
    assert coverage(lambda: bounded(wins() - 1.0, clusters, (-1, 1)), truth - 1) >= 0.93


@pytest.mark.parametrize("count", [5, 25])
@pytest.mark.parametrize("shape", [9, 3])
def test_costs_are_covered_when_scenarios_differ(count, shape):
    rng, clusters = np.random.default_rng(0), scenarios(count)

    def costs():
        return pd.Series(rng.gamma(shape, 2, count)[clusters] + rng.normal(0, 2, len(clusters)))

    assert coverage(lambda: estimate(costs(), clusters), 2 * shape) >= 0.93
    assert coverage(lambda: estimate(costs(), clusters), 4 * shape) < 0.6  # It is no wider than it needs.


def test_a_paired_interval_is_never_a_point_and_a_difference_of_shares_stays_in_range():
    for value in (-1.0, 0.0, 1.0):
        same = pd.Series(np.full(60, value))
        for found in (bounded(same, scenarios(3), (-1, 1)), estimate(same, scenarios(3))):
            assert found.low < found.high and found.low <= value <= found.high
        assert np.abs(bounded(same, scenarios(3), (-1, 1))).max() <= 1
