from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evaluation import compare, score
from evaluation.reporting.estimator import Estimator
from evaluation.reporting.intervals import bounded, estimate, over_trainings, rate
from evaluation.reporting.statistics import sign_test
from ndmapf_env import Delay, Instance

pytestmark = pytest.mark.slow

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
            assert found.low < found.high
            assert found.low <= value <= found.high
        assert np.abs(bounded(same, scenarios(count), (-1, 1))).max() <= 1


def test_the_differences_between_tasks_do_not_widen_an_interval():
    tasks = scenarios(2, 60)
    values = 0.2 + 0.6 * tasks + np.random.default_rng(0).normal(0, 0.01, 120)
    pooled, by_task = (bounded(values, scenarios(40, 3), (0, 1), tasks=given) for given in (None, tasks))
    assert by_task.mean == pooled.mean
    assert by_task.high - by_task.low < 0.4 * (pooled.high - pooled.low)


def test_three_trainings_cover_the_mean_of_all_trainings():
    rng, clusters = np.random.default_rng(0), scenarios(20, 3)

    def interval():
        values = pd.Series(np.tile(rng.normal(0.5, 0.05, 3), 20) + rng.normal(0, 0.05, 20)[clusters])
        return over_trainings(bounded(values, clusters, (0, 1)), values.groupby(values.index % 3).mean())

    assert coverage(interval, 0.5) >= 0.92


def test_on_the_stored_episodes_the_intervals_cover_and_the_sign_test_tells_methods_apart():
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
                found = bounded(drawn, clusters, ends)
                covered.append(found.low <= values.mean() <= found.high)
                if ends[0] < 0 and 0.05 < abs(values.mean()) < 0.2:
                    rows = pd.DataFrame({"scenario": clusters, "score": drawn})
                    told.append(sign_test(rows, rows.assign(score=0), "score")[2] < 0.05)
    assert np.mean(covered) >= 0.92
    assert np.mean(told) > 0.5


def simulated(rng, count, episodes, lost):
    """The episodes of a method that costs about 110 of a possible 1,000, or loses a whole scenario."""
    scenario = scenarios(count, episodes)
    won = (rng.random(count) >= lost)[scenario]
    cost = np.where(won, rng.uniform(108, 112, len(scenario)), np.nan)
    table = {"scenario": scenario, "instance": scenario, "agents": 10, "max_cycles": 100, "bound": 100.0}
    table |= {"cost": cost, "penalised_cost": np.nan_to_num(cost, nan=1000), "throughput": 4.0 * won}
    return pd.DataFrame(table | {"score": won * 100 / 110, "success": won})


# The hardest settings are those in which about three lost scenarios are expected, but often none is seen.
@pytest.mark.parametrize(
    ("count", "episodes", "lost"),
    [
        *((10, 1, 0.2), (10, 50, 0.01), (15, 3, 0.19), (25, 1, 0.05), (25, 20, 0.125), (25, 50, 0.03)),
        *((40, 3, 0.08), (100, 20, 0.01), (100, 1, 0.031), (300, 2, 0.01), (440, 3, 0.01), (440, 1, 0.2)),
    ],
)
def test_means_and_differences_are_covered_when_whole_scenarios_are_lost(count, episodes, lost):
    rng, clusters = np.random.default_rng(0), scenarios(count, episodes)

    def scores(lost):
        return pd.Series((rng.random(count) >= lost)[clusters] * rng.normal(0.9, 0.01, len(clusters)))

    assert coverage(lambda: bounded(scores(lost), clusters, (0, 1)), 0.9 * (1 - lost)) >= 0.9
    assert coverage(lambda: bounded(scores(lost) - scores(0), clusters, (-1, 1)), -0.9 * lost) >= 0.9


@pytest.mark.parametrize("lost", [0.04, 0.08])
@pytest.mark.parametrize(
    "measure", ["score", "penalised_cost", "throughput", "regret", "worst_tenth", "lead"]
)
def test_each_measure_that_counts_failures_is_covered_when_whole_scenarios_are_lost(measure, lost):
    rng, estimator = np.random.default_rng(0), Estimator(sole=False, strict=False)
    cost = 110 + 890 * lost
    best_of_the_worst = 112 - 4 * (0.1 - lost) / (1 - lost)
    truths = {"score": (1 - lost) / 1.1, "penalised_cost": cost, "throughput": 4 * (1 - lost)}
    truths |= {"regret": cost - 100, "lead": -4 * lost}
    truths["worst_tenth"] = (1000 * lost + (0.1 - lost) * (best_of_the_worst + 112) / 2) / 0.1

    def interval():
        rows = simulated(rng, 25, 10, lost)
        if measure == "lead":
            return estimator.difference(rows, simulated(rng, 25, 10, 0), "throughput")
        return getattr(estimator, measure)(rows) if measure not in rows else estimator.mean(rows, measure)

    assert coverage(interval, truths[measure]) >= 0.9


def test_a_perfect_record_narrows_with_scenarios_and_not_with_episodes():
    def low(count, episodes):
        return bounded(pd.Series(np.ones(count * episodes)), scenarios(count, episodes), (0, 1)).low

    assert low(25, 50) == pytest.approx(low(25, 1))
    assert 0.87 < low(25, 1) < 0.9
    assert 0.99 < low(440, 1) < 0.995


class Walker:
    def __init__(self, late):
        self.late = late

    def act(self, obs):
        own = obs["agent_0"]
        return {"agent_0": 4 * int(own["time"][0] >= self.late(own["goal_offset"][1]))}


def test_the_sign_test_counts_the_scenarios_in_which_a_method_is_better():
    corridors = [Instance.on_grid(["." * (n + 1)], [(0, 0)], [(0, n)]) for n in range(1, 11)]
    # The first is one step ahead in the seven longest corridors, behind in the shortest, and level in two.
    methods = {"a": Walker(lambda left: left == 1), "b": Walker(lambda left: left > 3)}
    paired = compare(methods, corridors, 3, progress=False).paired("a", "b")
    assert paired.loc["score", ["wins", "losses"]].tolist() == [7, 1]
    assert paired.loc["cost", ["wins", "losses"]].tolist() == [7, 1]
    assert paired.loc["score", "p_value"] == pytest.approx(2 * (1 + 8) / 2**8)
    assert paired.loc["success", ["wins", "losses", "p_value"]].tolist() == [0, 0, 1]


def test_a_small_sure_loss_is_significant_by_the_sign_test_although_the_interval_is_wide():
    corridors = [Instance.on_grid(["." * (n + 1)], [(0, 0)], [(0, n)], Delay(0.2)) for n in range(20, 45)]
    results = compare({"prompt": Walker(lambda _: 0), "late": Walker(lambda _: 2)}, corridors, 3)
    usual, strict = (results.paired("prompt", "late", strict=flag).loc["score"] for flag in (False, True))
    assert strict["low"] < usual["low"] < 0
    assert strict["difference"] == usual["difference"]
    assert usual["p_value"] == pytest.approx(2 / 2**25)
    assert (results.summary(strict=True)["efficiency_low"] < results.summary()["efficiency_low"]).all()
