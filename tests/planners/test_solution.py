import math
from dataclasses import replace

import numpy as np
import pytest

from ndmapf_env import Delay, Instance, WrongTurn, preset
from ndmapf_env.files.archive import read_archive, write_archive
from planners import DeltaPolicyCBS, Solution, validate
from planners.budget import Budget
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.cbs.solver import CBSSolver
from tests.support import play

RIGHT, LEFT = 4, 3


@pytest.fixture
def saved(tmp_path):
    instance = preset("grid-mixed", "test")(3)
    solution = DeltaPolicyCBS().plan(instance)
    solution.save(tmp_path / "plan.npz")
    return instance, solution, tmp_path / "plan.npz"


def test_a_loaded_solution_acts_like_the_original(saved):
    instance, solution, path = saved
    loaded = Solution.load(path, instance)
    assert repr(loaded) == repr(solution)
    assert path.stat().st_size < 5000
    assert all(play(loaded, instance, seed) == play(solution, instance, seed) for seed in range(5))


def test_another_instance_is_refused(saved):
    instance, _, path = saved
    with pytest.raises(ValueError, match="another instance"):
        Solution.load(path, Instance.on_grid(["." * 8] * 8, instance.starts, instance.goals, Delay(0.3)))


def test_damage_is_refused_or_harmless(saved):
    instance, solution, path = saved
    data = path.read_bytes()
    for at in range(0, len(data), 7):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]):
            path.write_bytes(damaged)
            try:
                loaded = Solution.load(path, instance)
            except ValueError as error:
                assert "plan.npz" in str(error)
            else:
                assert repr(loaded) == repr(solution)
                assert all(map(np.array_equal, sum(loaded.policies, ()), sum(solution.policies, ())))


def test_a_later_version_and_an_impossible_action_are_refused(saved):
    instance, _, path = saved
    header, arrays = read_archive(path, "solution")
    write_archive(path, "solution", header | {"version": 2}, arrays)
    with pytest.raises(ValueError, match="version 2"):
        Solution.load(path, instance)
    write_archive(path, "solution", header, arrays | {"stationary": arrays["stationary"] + 9})
    with pytest.raises(ValueError, match="damaged"):
        Solution.load(path, instance)


def test_the_validator_lists_conflicts_with_their_probabilities():
    instance = Instance.on_grid(["...."], [(0, 1), (0, 0)], [(0, 3), (0, 2)], Delay(0.5))
    check = validate(
        instance, lambda agent, vertex, time: RIGHT * (vertex != instance.goals[agent]), horizon=0
    )
    # The leader is late with 1/2, and the follower on time twice with 1/4.
    assert check.expected_cost == pytest.approx(6)
    assert not check.safe
    assert ((0, 1), 2, ((0, 2),), 0.125) in check.conflicts


def test_the_validator_solves_loops_and_sees_who_never_settles():
    instance = Instance.on_grid([".."], [(0, 0)], [(0, 1)], WrongTurn(0.25))
    assert validate(instance, lambda _, v, t: RIGHT * (v == (0, 0)), 0).expected_cost == pytest.approx(2)
    assert validate(instance, lambda *_: 0, 0).expected_cost == math.inf
    assert validate(instance, lambda _, v, t: RIGHT if v == (0, 0) else LEFT, 0).expected_cost == math.inf


def test_the_validator_disputes_false_claims(saved):
    instance, solution, _ = saved
    solution.policies = [policy._replace(keys=policy.keys[:0]) for policy in solution.policies]
    assert len(validate(instance, solution).disputes(solution)) == 2


def test_a_millionth_over_the_bound_is_not_optimal(saved):
    _, solution, _ = saved
    assert solution.optimal
    assert not replace(solution, lower_bound=solution.expected_cost - 1e-6).optimal


def test_a_tree_that_finds_nothing_cheaper_proves_no_more_than_the_cost_that_it_was_given(saved):
    instance, solution, _ = saved
    tree = CBSSolver(LowLevelSolver(instance, Budget.unlimited()))
    assert tree.solve(incumbent=solution.expected_cost - 0.01) is None
    assert tree.bound == pytest.approx(solution.expected_cost - 0.01)
