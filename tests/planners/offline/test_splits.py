"""The tree's two low levels against each other, and its splits against every pair of runs."""

import math
import random

import pytest

from ndmapf_env import Delay, Instance, InstanceSampler
from ndmapf_env.generators import empty_map
from planners.budget import Budget
from planners.lowlevel.constraints import NO_ROW, SETTLING, Constraint, as_lookaheads
from planners.lowlevel.reservations import FOREVER
from planners.lowlevel.solver import LowLevelSolver
from planners.offline.cbs.barriers import Barriers
from planners.offline.cbs.corridors import Corridors
from planners.offline.cbs.low_level import AOStarSolver, DenseSolver
from planners.offline.cbs.node import NodeMaker
from planners.offline.cbs.splits import PAIRWISE, Split
from planners.policy import PLACE_MASK, TIME_SHIFT
from tests.support import random_graph, random_grid

pytestmark = pytest.mark.slow


def random_ban(rng, low_level, agent):
    first, place = rng.randint(1, 8), rng.randrange(low_level.graph.num_places)
    if rng.random() < 0.1:
        return Constraint(SETTLING, 0, first)
    may_close = (
        place < low_level.graph.num_vertices and place != low_level.goals[agent] and rng.random() < 0.15
    )
    return Constraint(place, first, FOREVER if may_close else first + rng.choice([0, 0, 1, 70]))


@pytest.mark.parametrize("make", [lambda s: random_grid(s, 4, 4), lambda s: random_graph(s, 8, longest=6)])
def test_the_dense_low_level_equals_the_search_and_keeps_its_constraints(make):
    finite = 0
    for seed in range(30):
        rng, low_level = random.Random(seed), LowLevelSolver(make(seed), Budget.unlimited())
        levels, last = (DenseSolver(low_level), AOStarSolver(low_level)), NO_ROW
        for _ in range(6):
            constraints, by_the_other = (random_ban(rng, low_level, 0),), rng.random() < 0.3
            [last] = {
                constrained.constraint_table.extended(last, int(by_the_other), constraints, by_the_other)
                for constrained in levels
            }
            lookaheads = as_lookaheads((at % 2, (random_ban(rng, low_level, at % 2),)) for at in range(20))
            assert levels[0].values(last, lookaheads) == pytest.approx(levels[1].values(last, lookaheads))
            dense, searched = (constrained.agent_solution(0, last, []) for constrained in levels)
            assert (dense is None) == (searched is None)
            if dense:
                finite += 1
                assert dense.value == pytest.approx(searched.value)
                assert dense.route.cost <= dense.value + 1e-9
                held = [(key & PLACE_MASK, key >> TIME_SHIFT) for key in dense.route.presence.keys.tolist()]
                for constraint in levels[0].constraint_table.constraints_of(0, last):
                    assert not any(
                        place == constraint.place and constraint.first <= time <= constraint.last
                        for place, time in held
                    )
    assert finite > 100


def steps_from(graph, position):
    """Each (position, places held) after one timestep, over all actions and outcomes."""
    origin, target, left = position
    outcomes = [(1, target, left)]
    if not left:
        outcomes = [one for action in range(graph.num_actions) for one in graph.outcomes_of(origin, action)]
    for _, end, duration in outcomes:
        edge = frozenset((origin, end))
        yield (
            ((end, end, 0), {edge, frozenset([end])})
            if duration == 1
            else ((origin, end, duration - 1), {edge})
        )


def both_can_break(instance, candidate):
    """Whether some pair of runs without a collision violates a constraint of each agent."""

    def breaks(constraints, position, time):
        return any(
            position == (place, place, 0) and first <= time <= last for place, first, last in constraints
        )

    sides = (candidate.first, candidate.second)
    starts = [(start, start, 0) for start in instance.start_indices.tolist()]
    layer = {tuple((start, breaks(constraints, start, 0)) for start, constraints in zip(starts, sides))}
    for time in range(1, max(constraint.last for constraints in sides for constraint in constraints) + 1):
        layer = {
            (
                (mine, i_broke or breaks(sides[0], mine, time)),
                (theirs, they_broke or breaks(sides[1], theirs, time)),
            )
            for (one, i_broke), (other, they_broke) in layer
            for mine, my_places in steps_from(instance.graph, one)
            for theirs, their_places in steps_from(instance.graph, other)
            if not my_places & their_places
        }
    return any(one[1] and other[1] for one, other in layer)


def in_a_corridor(seed):
    """Two agents anywhere on a corridor with forks at its ends, and perhaps a way round."""
    rng = random.Random(seed)
    rows = [".@@@@.", "......", ".@@@@."] + [".@@@@.", "......"] * (seed % 2)
    free = [(r, c) for r in range(3) for c in range(6) if rows[r][c] == "."]
    return Instance.on_grid(rows, rng.sample(free, 2), rng.sample(free, 2), Delay(rng.choice([0, 0.2])))


def in_a_slow_corridor(seed):
    """The same on a graph whose edges take uneven times."""
    rng, graph = random.Random(seed), in_a_corridor(seed).graph
    edges = [
        (u, v, [(0.5, v, steps := rng.choice([1, 1, 2])), (0.5, v, steps + rng.randint(1, 2))])
        for pair in graph.edges.tolist()
        for u, v in (pair, pair[::-1])
    ]
    return Instance.on_graph(edges, rng.sample(range(10), 2), rng.sample(range(10), 2))


@pytest.mark.parametrize(
    ("splitter", "make"),
    [
        (lambda constrained: Corridors(constrained.low_level), in_a_corridor),
        (lambda constrained: Corridors(constrained.low_level), in_a_slow_corridor),
        (Barriers, lambda s: InstanceSampler(empty_map(4, 4), 2, Delay(0.2 * (s % 2)))(s)),
        (Barriers, lambda s: random_graph(s, 8)),
    ],
    ids=["corridors", "corridors-on-graphs", "barriers", "barriers-on-graphs"],
)
def test_no_two_runs_break_both_sides_of_a_split_without_colliding(splitter, make):
    checked = 0
    for instance in map(make, range(250)):
        constrained = AOStarSolver(LowLevelSolver(instance, Budget(math.inf, 8)))
        root = NodeMaker(constrained, 0.0).root()
        for candidate in (
            splitter(constrained).splits(root, root.node_conflicts[0].pair) if root.node_conflicts else ()
        ):
            assert not both_can_break(instance, candidate)
            checked += 1
    assert checked >= 8


def test_the_reference_finds_runs_that_pass_each_other():
    instance = Instance.on_grid(["...", "..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)])
    splits = [Split(PAIRWISE, (Constraint(2, 0, 2),), (Constraint(0, 0, last),)) for last in (3, 4)]
    assert [both_can_break(instance, candidate) for candidate in splits] == [False, True]
