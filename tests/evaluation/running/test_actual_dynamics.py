import json
import pickle

import pytest

from evaluation import Results, compare
from evaluation.cli.problem import ProblemOptions
from evaluation.cli.sweep import read_experiment
from evaluation.verification.run import verify
from ndmapf_env import Delay, InputError, Instance, InstanceSampler, Pause
from ndmapf_env.generators import empty_map

pytestmark = pytest.mark.slow


def played(methods, instances, episodes=2, **options):
    methods = methods if isinstance(methods, dict) else {name: name for name in methods}
    return compare(methods, instances, episodes, progress=False, **options)


def queue(actual):
    return Instance.on_grid(
        ["....."], [(0, 1), (0, 0)], [(0, 4), (0, 3)], Delay(0.2), actual=actual, name="queue"
    )


def test_nothing_that_a_method_receives_depends_on_the_actual_dynamics():
    class Spy:
        def plan(self, instance):
            received[-1].append(
                (instance.actual, instance.name, instance.to_json(), b"Pause" in pickle.dumps(instance))
            )

        def reset(self, seed):
            received[-1].append(seed)

        def act(self, obs):
            return dict.fromkeys(obs, 0)

    received = []
    for actual in (None, Pause((0, 0.5))):
        received.append([])
        played({"spy": Spy()}, [queue(actual)], max_cycles=3)
    assert len(received[0]) >= 3
    assert received[0] == received[1]


@pytest.mark.parametrize("actual", [[], Delay(0.6, extra=3), Pause((0, 0.7), steps=(1, 3))], ids=repr)
@pytest.mark.parametrize(("on_goal", "episodes"), [("stay", 4000), ("next", 40)])
def test_a_lone_agent_scores_one(actual, on_goal, episodes):
    instance = Instance.on_grid(empty_map(4, 6), [(0, 0)], [(3, 5)], Delay(0.1), actual=actual)
    results = played(["pibt"], [instance], episodes, on_goal=on_goal, max_cycles=500)
    assert results.summary().loc["pibt", "score"] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("actual", "safe", "optimal"),
    [
        (Delay(0.2), True, True),
        (Delay(0.6), True, False),
        (Delay((0, 0.6)), True, False),
        (Delay(1e-9, extra=5), False, False),
        (Pause((0, 1e-9)), False, False),
    ],
    ids=repr,
)
def test_a_claim_is_shown_only_if_it_holds_for_what_was_played(actual, safe, optimal):
    job = played(["dpcbs"], [queue(actual)]).jobs.iloc[0]
    assert (job["safe"], job["optimal"]) == (safe, optimal)


def test_the_models_lower_bound_stays_out_of_the_regret():
    assert played(["dpcbs"], [queue([])]).episodes["bound"].tolist() == [6, 6]


def test_no_baseline_refuses_or_crashes():
    names = ["dpcbs", "lns:iterations=5", "krobust", "independent", "generalist", "ppo", "ppo:shield=true"]
    instance = InstanceSampler(empty_map(8, 8), 4, actual=[Pause((0, 0.5), steps=(1, 4)), Delay(0.3)])(0)
    assert set(played(names, [instance], max_cycles=30).jobs["status"]) == {"solved"}


def test_every_table_says_it_and_the_stored_run_verifies(tmp_path):
    results = played(
        ["pibt", "lacam:iterations=5:replan=true"], [queue(Pause((0, 0.5), steps=(2, 3)))], out=tmp_path
    )
    for file in ("episodes.csv", "jobs.csv", "summary.csv", "summary.md", "summary.tex", "report.html"):
        assert "Pause" in (tmp_path / file).read_text(encoding="utf-8"), file
    assert "With actual=Pause((0.0, 0.5), steps=(2, 3))" in " ".join(results.to_text().split())
    assert Results.load(tmp_path).episodes.equals(results.episodes)
    assert not verify(tmp_path).faults


def test_a_sweep_of_the_actual_dynamics_is_grouped_by_them():
    results = played(["pibt"], [queue(actual) for actual in (None, Delay(0.4), Delay(0.6))])
    assert results.swept == ["actual_delay"]
    assert results.jobs["instance"].tolist() == [
        "queue",
        "queue actual=Delay(0.4)",
        "queue actual=Delay(0.6)",
    ]
    assert results.episodes["seed"].nunique() == 2


WANTED = InstanceSampler(
    empty_map(4, 4), 3, Pause(0.01, steps=(10, 20)), actual=Pause((0, 0.04), steps=(10, 20))
)


@pytest.fixture
def room(tmp_path):
    (tmp_path / "room.txt").write_text("\n".join(empty_map(4, 4)))
    return tmp_path / "room.txt"


@pytest.mark.parametrize("p", ["0-0.04", "0..0.04", " 0,0 – 0,04 ", "0-4e-2"])
def test_flags_name_the_same_instances(p, room):
    options = ProblemOptions(str(room), agents=3, pause=0.01, pause_steps="10-20", actual_pause=p)
    assert options.instances(2)[1].fingerprint == WANTED(1).fingerprint


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pause_steps": "3"}, "--pause-steps goes with --pause"),
        ({"actual_extra": "3"}, "--actual-extra goes with --actual-delay"),
        ({"actual_pause": "often"}, "such as 0-0.4"),
    ],
)
def test_a_bad_flag_is_named(options, cause, room):
    with pytest.raises(InputError, match=cause):
        ProblemOptions(str(room), agents=3, **options).instances(1)


@pytest.mark.parametrize("p", ["0-0.04", [[0, 0.04]], ["0-0.04", 0.5]], ids=str)
def test_an_experiment_file_names_the_same_instances(p, room):
    file = room.with_name("sweep.toml")
    file.write_text(
        'agents = 3\nmaps = {map = "room.txt", random = 2}\nmethods = {use = "lacam", replan = true}\n'
        f"[[dynamics]]\npause = 0.01\nsteps = [10, 20]\nactual = {{pause = {json.dumps(p)}}}\n"
    )
    assert read_experiment(file).instances[1].fingerprint == WANTED(1).fingerprint
