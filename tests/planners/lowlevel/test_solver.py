import math
import random

import numpy as np
import pytest

from planners import validate
from planners.budget import Budget
from planners.lowlevel.conflicts import collision_bound, expected_conflicts
from planners.lowlevel.induction import Induction
from planners.lowlevel.presence import Presence
from planners.lowlevel.reservations import ReservationTable
from planners.lowlevel.solver import LowLevelSolver
from planners.policy import TIME_SHIFT, Policy
from tests.support import random_graph, random_grid

MAKERS = [
    random_grid,
    lambda s: random_grid(s, turns=True),
    random_graph,
    lambda s: random_graph(s, turns=True),
]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("penalty", [math.inf, 3.0])
def test_repair_and_search_equal_recomputation(make, penalty):
    for seed in range(25):
        rng, low_level = random.Random(seed), LowLevelSolver(make(seed), Budget(math.inf, 8))
        graph, reservations, present = low_level.graph, ReservationTable(low_level.graph.num_places), []
        kept = Induction(graph, low_level.unconstrained(0), low_level.budget)
        for _ in range(20):
            if present and rng.random() < 0.25:
                (place, time), sign = present.pop(rng.randrange(len(present))), -1.0
            else:
                place, time, sign = rng.randrange(graph.num_places), rng.randint(1, 9), 1.0
                present.append((place, time))
            reservations.add(np.array([time << TIME_SHIFT | place]), sign)
            reservations.horizon = max(reservations.horizon, time)
            query, fresh = (
                low_level.query(0, reservations.horizon, penalty),
                Induction(graph, low_level.unconstrained(0), low_level.budget),
            )
            value = fresh.solve(reservations.table, query)
            assert kept.repair(reservations.table, query, [(place, time)]) == pytest.approx(value)
            np.testing.assert_allclose(kept.values.value, fresh.values.value)
            assert low_level.solve(0, reservations, query)[0] == pytest.approx(value)
            if penalty == math.inf and value < math.inf:
                route = low_level.route(0, reservations, query)
                assert route.cost == pytest.approx(value)
                assert not {time << TIME_SHIFT | place for place, time in present} & set(
                    route.presence.keys.tolist()
                )


@pytest.mark.parametrize("make", MAKERS)
def test_presence_of_arbitrary_policies_agrees_with_the_validator(make):
    for seed in range(25):
        instance, rng = make(seed), np.random.default_rng(seed)
        low_level, graph, routes = LowLevelSolver(instance, Budget(math.inf, 8)), instance.graph, []
        if any(np.isinf(low_level.unconstrained(agent).value).any() for agent in range(2)):
            continue  # An arbitrary policy could walk into a trap.
        for agent in range(2):
            keys = (np.arange(5)[:, None] << TIME_SHIFT | np.arange(graph.num_vertices)).ravel()
            actions = (
                rng.random((5, *graph.outcomes.intended.shape)) * (graph.outcomes.intended >= 0)
            ).argmax(2)
            routes.append(
                low_level.trace(
                    agent,
                    Policy(low_level.unconstrained(agent).action, keys, actions.ravel().astype("i2")),
                    5,
                )
            )
        check = validate(
            instance, lambda a, v, t, r=routes, g=graph: r[a].policy.action(g.index(v), t), horizon=5
        )
        assert [route.cost for route in routes] == pytest.approx(check.costs)
        found = expected_conflicts(*(route.presence for route in routes))
        assert found == pytest.approx(sum(conflict.probability for conflict in check.conflicts), abs=1e-9)
        assert found > 0 or check.safe


def test_the_bound_on_collisions_counts_the_runs_that_were_cut_off():
    def on_vertex_5(goal, tail_mass):
        return Presence(np.array([5]), np.array([0.1]), np.array([goal], np.int32), goal, 0, tail_mass)

    assert collision_bound([on_vertex_5(1, 0.2), on_vertex_5(2, 0.0)]) == pytest.approx(0.1 * 0.1 + 0.2)
