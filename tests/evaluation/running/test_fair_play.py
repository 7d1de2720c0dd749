"""No method gains by what it is handed, by its label, or by how it is measured."""

import random

import numpy as np
import pytest

from evaluation import BatchPolicy, compare, demonstrations
from evaluation.verification.run import verify
from ndmapf_env import Delay, Instance, InstanceSampler, parallel_env, preset
from ndmapf_env.generators import maze_map
from ndmapf_env.protocol import method_seed, noise_seed
from planners import PIBT, PogemaAgent, RightOfWay

pytestmark = pytest.mark.slow

CROWD = [preset("grid-mixed", "test")(0)]
WEIGHTS = np.random.default_rng(0).normal(size=(6 * 11 * 11 + 7, 5))


def played(method, instances=CROWD, episodes=1, **options):
    return compare({"m": method}, instances, episodes, progress=False, **options)


def downhill(seen):
    return -seen["view"][:, 5, [5, 4, 6, 5, 5], [5, 5, 5, 4, 6]]


class Right:
    def act(self, obs):
        return dict.fromkeys(obs, 4)


def test_the_seed_that_a_method_gets_does_not_foretell_its_delays():
    class Listener(Right):
        def reset(self, seed):
            told.append(seed)

    told, lane = [], Instance.on_grid(["." * 61], [(0, 0)], [(0, 60)], Delay(0.5))
    seeds = played(Listener(), [lane], 10).episodes["seed"]

    def course(seed):
        env = parallel_env(lane)
        env.reset(seed=seed)
        return [env.step({"agent_0": 4})[4]["agent_0"]["in_transit"] for _ in range(60)]

    assert len(set(told)) == 10
    assert all(course(own) != course(true) for own, true in zip(told, seeds))
    assert (
        [noise_seed(method_seed(seed)) for seed in seeds]
        == [noise_seed(seed) for seed in seeds]
        == list(seeds)
    )


def test_a_method_is_told_neither_the_later_goals_nor_the_simulator():
    class Nosy(Right):
        def plan(self, instance):
            self.known = instance

        def batched_actor(self, seeds):
            raise AssertionError("It was given the episodes' seeds.")

    instance = Instance.on_grid(["...."], [(0, 0)], [(0, 1)], next_goals=[[(0, 2), (0, 3)]])
    results = played(nosy := Nosy(), [instance], max_cycles=3)
    assert results.episodes["throughput"][0] == 1
    assert len(instance.next_goal_indices[0]) == 2
    assert len(nosy.known.next_goal_indices[0]) == 0
    assert nosy.known.usual_on_goal == "next"


class Claims:
    def __init__(self, track, agent):
        self.track = track
        self.agent = agent

    def act(self, obs):
        return self.agent.act(obs)


class RandomAgent:
    """How many numbers it draws depends on each agent's mask."""

    def reset(self, seed):
        self.rng = np.random.default_rng(seed)

    def act(self, obs):
        return {name: self.rng.choice(np.flatnonzero(own["action_mask"])) for name, own in obs.items()}


class LocalRandomAgent(RandomAgent):
    track = "local"


class Stays:
    def act(self, observations):
        return [0] * len(observations)


def pooling(flat):
    return (flat + flat.mean(axis=0)) @ WEIGHTS


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("dpcbs", "offline (not refuted)"),
        ("krobust", "offline (not refuted)"),
        ("careful", "local (not refuted)"),
        ("generalist:right_of_way=true", "local (not refuted)"),
        ("independent:right_of_way=true", "local (not refuted)"),
        ("pibt", "team (declared)"),
        (BatchPolicy(lambda flat: flat @ WEIGHTS), "local (not refuted)"),
        (BatchPolicy(pooling), "team (found)"),
        (RightOfWay(BatchPolicy(pooling), trained=False), "team (found)"),
        (BatchPolicy(lambda flat: np.random.default_rng().random((len(flat), 5))), "not stated"),
        (Claims("local", BatchPolicy(pooling)), "team (found)"),
        (Claims("offline", BatchPolicy(pooling)), "team (found)"),
        (Claims("offline", BatchPolicy(downhill, "dict")), "local (found)"),
        (Claims("offline", Right()), "offline (not refuted)"),
        (LocalRandomAgent(), "local (declared)"),
        (PogemaAgent(Stays()), "local (declared)"),
        (Right(), "not stated"),
    ],
)
def test_a_track_is_checked_where_it_can_be(method, expected):
    results = played(method, max_cycles=20)
    job = results.jobs.iloc[0]
    assert (f"{job.track} ({job.track_check})" if job.track else "not stated") == expected
    assert all(expected in text for text in (results.to_text(), results.to_markdown(), results.to_latex()))
    was_moved = isinstance(method, Claims) and method.track != job.track
    assert ("action changed" in " ".join(results.to_text().split())) == (
        was_moved or expected == "team (found)"
    )


SHARED = np.random.default_rng(0)
SOURCES = {
    "numpy": lambda agent: np.random.random(),
    "python": lambda agent: random.random(),
    "seeded in reset": lambda agent: agent.rng.random(),
    "seeded once": lambda agent: agent.once.random(),
    "in its module": lambda agent: SHARED.random(),
}


class Sampler(LocalRandomAgent):
    """With `is_lazy`, an agent that has no choice draws nothing. With `talks`, it hears the next agent."""

    def __init__(self, source, talks, is_lazy):
        self.draw, self.talks, self.is_lazy = source, talks, is_lazy
        self.once = random.Random(0)

    def act(self, obs):
        logits = np.array([own["view"].ravel() for own in obs.values()]) @ WEIGHTS[: 6 * 11 * 11] / 10
        logits = logits + self.talks * np.roll(logits, 1, axis=0)
        actions = {}
        for (name, own), row in zip(obs.items(), logits):
            odds = np.cumsum(np.exp(row - row.max()) * own["action_mask"])
            has_no_choice = self.is_lazy and own["action_mask"].sum() == 1
            actions[name] = 0 if has_no_choice else np.searchsorted(odds, self.draw(self) * odds[-1])
        return actions


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_sampling_neither_hides_messages_nor_is_taken_for_them(source, is_lazy):
    methods = {"talks": Sampler(source, True, is_lazy), "silent": Sampler(source, False, is_lazy)}
    jobs = compare(methods, [preset("grid-mixed")(0)], 1, max_cycles=24, progress=False).jobs
    assert jobs["track"].tolist() == ["team", "local"]


def test_messages_that_matter_on_one_instance_of_many_are_found():
    class Rarely(Claims):
        def plan(self, instance):
            self.agent = BatchPolicy(pooling if instance.name == "7" else lambda flat: flat @ WEIGHTS)

    instances = [preset("tiny")(seed) for seed in range(10)]
    for number, instance in enumerate(instances):
        instance.name = str(number)
    assert set(played(Rarely("local", None), instances, max_cycles=16).jobs["track"]) == {"team"}


def test_an_unknown_track_is_refused():
    with pytest.raises(ValueError, match=r"track 'locl'.*local"):
        played(Claims("locl", Right()))


def corridor():
    """One agent must wait until the other has surely left, which takes longer than the default limit."""
    rows = ["." + "@" * 12 + ".", "." * 14, "." + "@" * 12 + "."]
    return Instance.on_grid(rows, [(0, 0), (0, 13)], [(2, 13), (2, 0)], Delay(0.01, extra=20))


@pytest.mark.parametrize("workers", [1, 2])
def test_the_default_limit_is_raised_for_all_if_a_proven_solution_needs_it(workers, tmp_path, capsys):
    methods = {"before": "pibt", "safe": "lns:iterations=0", "after": "independent"}
    results = compare(methods, [corridor()], 3, out=tmp_path, workers=workers, progress=False)
    assert results.summary()["success"]["safe"] == 1
    assert set(results.episodes["max_cycles"]) == {512}
    assert not verify(tmp_path).faults
    again = compare(methods, [corridor()], 3, out=tmp_path, progress=False)
    assert "reusing 3 stored" in capsys.readouterr().err
    assert again.episodes.equals(results.episodes)


def test_a_proven_solution_is_demonstrated_to_its_end():
    rows = demonstrations("lns:iterations=0", corridor(), 2)
    assert rows["terminated"].sum() == 4
    assert not rows["truncated"].any()


def test_the_check_leaves_the_user_s_object_alone():
    class Counting(Right):
        track = "local"
        calls = 0

        def act(self, obs):
            self.calls += 1
            return super().act(obs)

    results = played(counting := Counting(), max_cycles=7)
    assert counting.calls == 7
    assert results.jobs["track_check"][0] == "not refuted"


def test_the_step_limit_is_named_when_it_fails_a_method():
    lane = Instance.on_grid(["." * 10], [(0, 0)], [(0, 9)])
    with pytest.warns(UserWarning, match="cut off 2 of the 2 episodes of m.*raise max_cycles"):
        results = played("dpcbs", [lane], 2, max_cycles=5)
    assert results.summary().loc["m", ["cut_off", "collided"]].tolist() == [1, 0]
    assert "step limit (max_cycles, 5)" in results.to_text()
    assert "step limit" not in played("dpcbs", [lane], 2, max_cycles=9).to_text()


def test_unusual_settings_stand_in_every_table(tmp_path):
    played(PogemaAgent(Stays(), radius=9), max_cycles=2, view_radius=3, on_collision="block", out=tmp_path)
    for name in ("summary.csv", "summary.md", "summary.tex", "report.html"):
        lines = (tmp_path / name).read_text(encoding="utf-8").replace("\\_", "_").splitlines()
        setting = "Collision mode: block. With pogema_radius=9, view_radius=3."
        assert any(setting in line for line in lines if not line.startswith("%")), name


def test_the_score_is_in_the_order_of_the_mean_cost_where_efficiency_rewards_a_gamble():
    # Straight on takes 4 steps or 24, 8 on average. Round the risky cell it takes 6.
    instance = Instance.on_grid([".....", "....."], [(0, 0)], [(0, 4)], Delay(0.2, [(0, 2)], extra=20))
    summary = compare({"optimum": "dpcbs", "gambler": Right()}, [instance], 300, progress=False).summary()
    gambler = summary.loc["gambler"]
    assert gambler["efficiency"] > 1 == summary.loc["optimum", "score"] > gambler["score_high"]
    assert gambler["score"] == pytest.approx(6 / gambler["cost"])
    assert gambler["score_low"] < 0.75
    assert gambler["score_high"] > 0.75
    assert gambler["worst_tenth_cost"] == 24


def test_a_lone_agent_on_shortest_paths_scores_one_with_lifelong_goals():
    lone = [InstanceSampler(maze_map(15, 15, 1, seed=seed), 1)(seed) for seed in range(5)]
    episodes = played(BatchPolicy(downhill, "dict"), lone, on_goal="next", max_cycles=50).episodes
    np.testing.assert_allclose(episodes[["efficiency", "score"]], 1)


def test_collisions_are_given_for_each_thousand_moves():
    # The first runs into the second after two moves, and goes on for two. Moves into the wall are waits.
    instance = Instance.on_grid(["....."], [(0, 0), (0, 2)], [(0, 4), (0, 2)])

    class OneRuns:
        def act(self, obs):
            return {"agent_0": 4, "agent_1": 1}

    results = played(OneRuns(), [instance], 2)
    assert results.episodes["moves"].tolist() == [4, 4]
    assert (results.episodes["score"] == 0).all()
    assert results.summary().loc["m", ["collisions_per_1000_moves", "collided"]].tolist() == [250, 1]


def test_a_move_in_transit_counts_once():
    lane = Instance.on_grid(["." * 21], [(0, 0)], [(0, 20)], Delay(0.5))
    episodes = compare({"one": Right(), "many": PIBT()}, [lane], 3, progress=False).episodes
    assert (episodes["moves"] == 20).all()
    assert (episodes["steps"] > 20).all()
