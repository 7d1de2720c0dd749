"""Every built-in method ends, and keeps its promises, under every combination of the kinds of dynamics."""

import tracemalloc
from itertools import combinations

import numpy as np
import pytest

from evaluation import compare
from evaluation.running.methods import BUILT_IN
from evaluation.running.watchdog import ending_the_process_after
from ndmapf_env import Delay, InputError, Instance, InstanceSampler, Pause, WrongTurn
from ndmapf_env.generators import empty_map, random_map
from planners import Independent, validate
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.classical.plan import Plan, TemporalPlanGraph
from planners.classical.quantiles import quantile_times

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no safe solution so far")]

KINDS = Delay(0.2, extra=(1, 4)), Pause(0.2, steps=(2, 6)), WrongTurn(0.05)
MIXES = {
    "+".join(type(kind).__name__ for kind in mix) or "certain": list(mix)
    for count in range(len(KINDS) + 1)
    for mix in combinations(KINDS, count)
}
SEARCHES = {
    "dpcbs": "dpcbs:time_limit=0.1",
    "lns": "lns:iterations=2:risk=0.01:time_limit=0.2",
    "krobust": "krobust:time_limit=0.1",
    "lacam": "lacam:iterations=10",
    "follow": "follow:iterations=0",
}
NEVER_COLLIDE = {"replan": "lacam:iterations=10:replan=true", "shield": "independent:shield=true"}
NEVER_COLLIDE |= {
    name: SEARCHES.get(name, name) for name in ("lacam", "pibt", "careful", "talker", "reactive")
}
NEVER_COLLIDE |= {track: f"follow:iterations=10:track={track}" for track in ("local", "messages", "team")}
METHODS = {name: SEARCHES.get(name, name) for name in BUILT_IN} | NEVER_COLLIDE


@pytest.fixture(autouse=True)
def watchdog():
    with ending_the_process_after(600):  # A test may have to compile all planners.
        yield


@pytest.mark.parametrize("on_goal", ["stay", "next", "vanish"])
@pytest.mark.parametrize("dynamics", MIXES.values(), ids=MIXES)
def test_every_method_plays(dynamics, on_goal):
    instances = [
        InstanceSampler(random_map(7, 7, 0.1), agents, dynamics, headings=headings)(agents)
        for agents, headings in [(8, None), (8, "random")] + [(3, None)] * (on_goal == "stay")
    ]
    results = compare(METHODS, instances, 2, progress=False, max_cycles=60, on_goal=on_goal)
    assert not results.errors()
    episodes = results.episodes
    assert not episodes[episodes["method"].isin(list(NEVER_COLLIDE))]["collisions"].any()


@pytest.mark.parametrize("dynamics", MIXES.values(), ids=MIXES)
def test_lacam_finishes_in_the_open(dynamics):
    instances = list(map(InstanceSampler(empty_map(8, 8), 8, dynamics), range(10)))
    methods = {name: METHODS[name] for name in ("lacam", "replan")}
    summary = compare(methods, instances, 4, progress=False, max_cycles=1000).summary()
    assert summary["success"].min() >= (0.9 if KINDS[2] in dynamics else 1)  # Wrong turns can deadlock.


def test_replanning_ends_if_all_who_are_late_must_keep_their_paths():
    sampler = InstanceSampler(empty_map(8, 8), 3, [Pause(0.2, steps=(5, 10)), Delay(0.2, extra=(5, 10))])
    results = compare({"m": METHODS["replan"]}, map(sampler, range(12)), 2, progress=False)
    assert results.episodes["success"].all()


def test_a_row_of_agents_makes_way_under_pauses_and_wrong_turns():
    parked = [(6, 4), (6, 5), (6, 6)]
    dynamics = [Pause(1e-9), WrongTurn(0.05)]
    instance = Instance.on_grid(["." * 8] * 8, [(7, 6), *parked], [(4, 6), *parked], dynamics)
    results = compare({name: METHODS[name] for name in ("lacam", "pibt")}, [instance], 5, progress=False)
    assert results.summary()["success"].min() >= 0.8


def test_the_clock_is_read_while_long_pauses_are_timed():
    instance = Instance.on_grid(["." * 9], [(0, 0)], [(0, 8)], Pause(0.5, steps=(1, 1000)))
    problem, checks = ClassicalInstance(instance, budget := Budget.unlimited()), []
    plan = Plan.of_steps(np.arange(8, dtype=np.int32)[:, None], np.full((8, 1), 4))
    budget.check = lambda margin=0: checks.append(margin)
    quantile_times(instance.graph, plan, TemporalPlanGraph.of(problem.tables, plan), 0.001, budget)
    assert len(checks) >= 4


def test_the_validator_s_memory_is_linear_in_the_length_of_a_pause():
    def peak(steps):
        instance = Instance.on_grid(
            ["...."] * 2, [(0, 0), (1, 3)], [(0, 3), (1, 0)], Pause(0.01, steps=steps)
        )
        solution = Independent().plan(instance)
        tracemalloc.start()
        validate(instance, solution)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak((1, 1000)) < 2 * peak((1, 10))  # Most of either is the fixed room for conflicts.


def test_too_many_outcomes_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.delattr(Pause, "durations")
    pauses = [Pause(0.1, [divmod(cell, 32)], steps=(1, 9999)) for cell in range(32 * 32)]
    with pytest.raises(InputError, match="number of outcomes"):
        Instance.on_grid(["." * 32] * 32, [(0, 0)], [(0, 1)], pauses)
