import json
import random
import re
import time
import warnings

import numpy as np
import pandas as pd
import pytest

from evaluation import Results, compare
from evaluation.running import play as play_module
from evaluation.running import watchdog
from evaluation.running.method_text import split_methods
from evaluation.running.methods import parse_method
from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn, preset
from ndmapf_env.protocol import batched_actor_of
from ndmapf_env.sim import world
from planners import PIBT, DeltaPolicyCBS, Independent, KRobustCBS, PlanningFailed
from tests.support import play

pytestmark = pytest.mark.slow

TINY = [preset("tiny", "test")(seed) for seed in range(3)]


class RandomAgent:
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
    assert a == b
    assert a[:20] != a[20:]
    assert results.episodes["seed"].nunique() == 40
    solution = Independent().plan(corridor(0))
    assert [play(solution, corridor(0), seed)["cost"] for seed in results.episodes["seed"][:40]] == a
    difference, low, high, count, *_ = results.paired("a", "b").loc["cost"]
    assert (difference, count) == (0, 40)
    assert -0.2 < low < 0 < high < 0.2


def test_episodes_do_not_depend_on_workers_or_on_the_caller_s_generators():
    methods = {"random": RandomAgent(), "pibt": PIBT(), "dpcbs": "dpcbs"}
    random.seed(1)
    alone = compare(methods, TINY, 4, max_cycles=20).episodes
    assert random.random() == random.Random(1).random()
    pd.testing.assert_frame_equal(alone, compare(methods, TINY, 4, workers=2, max_cycles=20).episodes)
    assert not alone["cost"].equals(compare(methods, TINY, 4, seed=1, max_cycles=20).episodes["cost"])


def test_plan_and_reset_are_called_if_they_exist():
    calls = []

    class Spy(RandomAgent):
        def plan(self, instance):
            calls.append("plan")

        def reset(self):
            calls.append("reset")

    compare({"spy": Spy()}, TINY[:2], 2, max_cycles=2)
    assert calls == ["plan", "reset", "reset"] * 2


def test_failing_on_the_hard_instance_does_not_look_cheap():
    results = compare(
        {"all": Independent(), "picky": Picky(), "lost": RandomAgent()},
        [corridor(0), corridor(3)],
        10,
        max_cycles=16,
        seed=1,
    )
    summary = results.summary()
    assert len(results.episodes) == 60
    assert results.episodes.query("not solved")["cost"].isna().all()
    assert summary["solved"].tolist() == [1, 0.5, 1]
    assert summary["success"].tolist() == [1, 0.5, 0]
    assert summary.loc["all", "cost"] == summary.loc["picky", "cost"]
    assert np.isnan(summary.loc["lost", "cost"])
    assert summary["common"].tolist() == [10, 10, 0]
    assert summary["penalised_cost"].is_monotonic_increasing
    assert summary["efficiency"].is_monotonic_decreasing
    assert summary["home"].tolist() == [1, 0.5, 0]
    assert summary.loc["all", "regret"] == pytest.approx(
        summary.loc["all", "penalised_cost"] - (12 + 7.5) / 2
    )


def test_errors_and_refusals_are_recorded_and_the_rest_go_on(tmp_path):
    class Broken:
        def act(self, obs):
            return 1 / 0

    instance = Instance.on_grid(["..", ".."], [(0, 0)], [(1, 1)], WrongTurn(0.1))
    with pytest.warns(UserWarning, match="broken failed.*ZeroDivisionError"):
        jobs = compare(
            {"broken": Broken(), "k": KRobustCBS(), "fine": Independent()}, [instance], 2, out=tmp_path
        ).jobs
    assert jobs["status"].tolist() == ["error", "unsupported", "solved"]
    assert "return 1 / 0" in jobs["message"][0]


def test_a_stored_run_resumes_and_never_mixes_with_another(tmp_path):
    methods = {"dpcbs": DeltaPolicyCBS(), "pibt": PIBT()}
    first = compare(methods, TINY, 3, out=tmp_path)
    table, kept = (tmp_path / "episodes.csv").read_bytes(), (tmp_path / "jobs" / "0-0.npz").stat().st_mtime_ns
    pd.testing.assert_frame_equal(Results.load(tmp_path).episodes, first.episodes)
    (tmp_path / "jobs" / "1-1.npz").unlink()
    assert Results.load(tmp_path).jobs["status"].tolist().count("pending") == 1
    (tmp_path / "jobs" / "1-2.npz").write_bytes(b"damaged")
    compare(methods, TINY, 3, out=tmp_path)
    assert (tmp_path / "episodes.csv").read_bytes() == table
    assert (tmp_path / "jobs" / "0-0.npz").stat().st_mtime_ns == kept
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
    results = compare({"random": RandomAgent()}, [preset("grid-turns")(0)], 4, max_cycles=15)
    for row in results.episodes.itertuples():
        frames = results.frames("random", row.instance, row.episode)
        hits = sum(frame.collided.sum() for frame in frames)
        assert len(frames) == row.steps + 1
        assert row.collisions / 4 <= hits <= 2 * row.collisions


def test_a_weak_method_changes_nobody_s_leading_figures_or_regret_and_is_warned_of():
    instances = [
        Instance.on_grid(["." * 12], [(0, 1), (0, 0)], [(0, g + 1), (0, g)], Delay(0.5)) for g in (6, 7, 8)
    ]
    alone = compare({"dpcbs": "dpcbs"}, instances, 100).summary().loc["dpcbs"]
    results = compare({"dpcbs": "dpcbs", "weak": "independent"}, instances, 100)
    with pytest.warns(UserWarning, match="of 300 episodes are common"):
        joined = results.summary().loc["dpcbs"]
    own = [name for name in alone.index if name.startswith(("success", "home", "efficiency", "regret"))]
    assert alone[own].equals(joined[own])
    assert alone["regret_low"] < 0 < alone["regret_high"]
    assert "episodes are common" in results.to_markdown()
    assert "episodes are common" in results.to_latex()


def test_efficiency_is_the_cost_alone_over_the_cost_and_home_counts_agents():
    instance = Instance.on_grid(["....", "...."], [(0, 0), (1, 0)], [(0, 2), (1, 3)])

    class Late(Independent):
        def act(self, obs):
            return super().act(obs) | ({} if obs["agent_1"]["time"] > 0 else {"agent_1": 0})

    for max_cycles, expected in ((9, [True, 1, 5 / 6]), (3, [False, 0.5, 0])):
        row = compare({"late": Late()}, [instance], 1, max_cycles=max_cycles).episodes.iloc[0]
        assert row[["success", "home", "efficiency"]].tolist() == expected


def test_a_scenario_is_where_an_instance_came_from(tmp_path):
    sweep = [
        InstanceSampler(["....."] * 5, n, Delay(p))(s) for n in (1, 3) for p in (0, 0.5) for s in range(4)
    ]
    sweep[0].save(tmp_path / "one.json")
    by_hand = [
        Instance.on_grid(["....."], [(0, 0), (0, 1), (0, 2)], [(0, 0), (0, 1), (0, g)]) for g in (2, 3, 4)
    ]
    jobs = compare({"i": "independent"}, [*sweep, Instance.load(tmp_path / "one.json"), *by_hand], 1).jobs
    assert jobs["scenario"].nunique() == 4 + 3


def test_no_method_can_change_an_instance_or_another_s_results():
    class Careless(Independent):
        def plan(self, instance):
            solution = super().plan(instance)
            instance.goal_indices.sort()
            instance.starts.reverse()
            instance.graph.outcomes.duration[:] = 1
            instance.name, solution.lower_bound = "mine", 1e6
            return solution

    instance = Instance.on_grid(["...."] * 4, [(0, 0), (3, 0)], [(3, 3), (0, 3)], Delay(0.3))
    before, alone = instance.to_json(), compare({"dpcbs": "dpcbs"}, [instance], 4).episodes
    for workers in (1, 2):
        with warnings.catch_warnings(action="ignore"):
            both = compare(
                {"careless": Careless(), "dpcbs": "dpcbs"}, [instance], 4, workers=workers
            ).episodes
        pd.testing.assert_frame_equal(both[4:].reset_index(drop=True), alone, check_dtype=False)
    assert instance.to_json() == before
    assert instance.graph.outcomes.duration.max() == 2


class OneByOne:
    def __init__(self, agent):
        self.act = agent.act
        for name in ("plan", "reset"):
            if hasattr(agent, name):
                setattr(self, name, getattr(agent, name))


@pytest.mark.parametrize("task", ["grid-mixed", "grid-turns"])
@pytest.mark.parametrize("method", ["dpcbs:prune=0.1", "krobust", "pibt", "lacam:iterations=5", "ppo"])
def test_episodes_played_in_a_batch_are_those_played_one_by_one(method, task, monkeypatch):
    monkeypatch.setattr(play_module, "_AGENTS_IN_A_BATCH", 70)
    agent = parse_method(method).build()
    results = compare(
        {"many": agent, "one": OneByOne(agent)}, [preset(task, "test")(1)], 20, on_collision="block"
    )
    many, one = results._records[0, 0], results._records[1, 0]
    assert np.array_equal(many.outcomes, one.outcomes)
    assert np.array_equal(many.actions, one.actions)
    assert many.status == "unsupported" or batched_actor_of(agent, [0]) is not None


def test_a_job_that_overruns_is_stopped_and_the_rest_go_on():
    class Stuck(RandomAgent):
        def plan(self, instance):
            re.match(r"(a+)+$", "a" * 64 + "b")  # It holds the GIL.

    with pytest.warns(UserWarning, match="stuck failed .* time limit of 2 s"):
        jobs = compare({"stuck": Stuck(), "random": RandomAgent()}, TINY[:1], 1, job_time_limit=2).jobs
    assert jobs["status"].tolist() == ["error", "solved"]


def test_a_long_silence_names_the_job(monkeypatch, capsys):
    class Slow(RandomAgent):
        def plan(self, instance):
            time.sleep(0.5)

    monkeypatch.setattr(watchdog, "_FIRST_SILENCE", 0.05)
    compare({"slow": Slow()}, TINY[:1], 1, max_cycles=1)
    assert "still waiting for slow on tiny-test-0" in capsys.readouterr().err


def test_limits_are_checked_before_any_work(monkeypatch):
    monkeypatch.setattr(Instance, "costs_alone", None)
    monkeypatch.setattr(world, "MAX_ENV_BYTES", 1000)
    for given, cause in (
        ({}, "costs-to-go"),
        ({"episodes": 10**6}, "× episodes"),
        ({"observation": "flat"}, "BatchPolicy"),
    ):
        with pytest.raises(ValueError, match=cause):
            compare({"p": "pibt"}, TINY * (10 if "episodes" in given else 1), **given)


def test_option_values_and_paths_stay_as_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    method = parse_method(
        r'a.py:M:tag=ResNet:run=007:layers=["ReLU",3]:at=C:\w.pt:quoted="1:a=2":n=3:x=1e-3:on=True'
    )
    options = {"tag": "ResNet", "run": "007", "layers": ["ReLU", 3], "at": r"C:\w.pt", "quoted": "1:a=2"}
    assert (method.target, method.options) == ("a.py:M", options | {"n": 3, "x": 0.001, "on": True})
    texts = [
        "p=0.2=lns:risk=0.1",
        "m=lr=0.1,gamma=0.9/policy.npz",
        "a.py:M:sizes=[1,2]",
        "runs/lr=1/model.zip",
    ]
    assert split_methods(",".join(texts)) == texts
    assert parse_method('m="a,b=c/d.zip":frames=2').target == "a,b=c/d.zip"
    for own in (
        ['"a,b/c.zip"', "runs/opt=adam,lr=1/c.zip", "runs/lr=1", "runs/lr=2", "lns:risk=1", "b=pibt"],
        ["a.py:M", "pibt"],
        ["a.py:M", "b=lns:risk=0.1", "a.py:N"],
        ["m=a.py:M", "a.py:M:n=1", "pibt"],
    ):
        assert split_methods(",".join(own)) == own
    assert [(one.label, one.target) for one in map(parse_method, texts)][:2] == [
        ("p=0.2", "lns"),
        ("m", "lr=0.1,gamma=0.9/policy.npz"),
    ]
    assert parse_method(texts[3]).target == texts[3]


def test_an_episode_that_is_finished_with_a_collision_is_penalised_and_has_no_paired_cost():
    head_on = Instance.on_grid(["...", "..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])
    methods = {"blind": Independent(), "safe": DeltaPolicyCBS()}
    results = compare(methods, [head_on, corridor(7)], 2, max_cycles=50, progress=False)
    assert results.episodes["finished"].all()
    assert results.episodes["penalised_cost"][0] == 2 * 50
    assert results.paired("blind", "safe", by=()).loc["cost", ["difference", "episodes"]].tolist() == [0, 2]


def test_a_bound_that_a_users_planner_claims_changes_nobodys_regret():
    class Boasting(Independent):
        def plan(self, instance):
            solution = super().plan(instance)
            solution.lower_bound = 1000.0
            return solution

    results = compare({"mine": Boasting(), "pibt": PIBT()}, [corridor(6)], 1, progress=False)
    assert results.episodes["bound"].tolist() == [3.0, 3.0]
