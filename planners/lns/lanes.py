"""Lanes: single paths to which a widely spread policy is confined.

When every move can be late, a free policy's improbable runs fan out over the map. They take long to plan,
and wall in everyone else. In a lane they wait instead. The lane is a guess; the policy in it is still safe.
"""

import random
from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.draws import uniforms
from ndmapf_env.jit import kernel
from ndmapf_env.model.costs import cost_to_go
from planners.lowlevel.presence import Route
from planners.lowlevel.router import Router
from planners.lowlevel.traffic import FOREVER, Table, Traffic
from planners.policy import PLACE_MASK, TIME_SHIFT

_WIDE = 24
_LIKELY = 3e-3


def is_wide(router: Router, route: Route) -> bool:
    """Whether delays alone spread the route over many places at a typical time."""
    return router.graph.steered and len(route.presence.keys) > _WIDE * (route.presence.end + 1)


def core(route: Route) -> Route:
    """A stand-in for a route that holds only where it is likely to be."""
    presence = route.presence
    likely = presence.mass >= _LIKELY
    away = presence.keys[likely & (presence.keys & PLACE_MASK != presence.goal)]
    end = int(away[-1]) >> TIME_SHIFT if len(away) else 0
    likely &= presence.keys >> TIME_SHIFT <= end
    return Route(
        route.policy,
        presence._replace(keys=presence.keys[likely], mass=presence.mass[likely], end=end),
        route.cost,
    )


class _Span(NamedTuple):
    begin: FloatArray  # (vertex,)
    end: FloatArray


@kernel
def _charge(table: Table, span: _Span, price: float, toll: FloatArray) -> None:
    """Add `price` to each vertex that is in use within its span of time."""
    for vertex in range(len(toll)):
        window = table.windows[vertex]
        for time in range(
            int(max(span.begin[vertex], window.begin)), int(min(span.end[vertex] + 1, window.end))
        ):
            if table.weights[window.offset + time - window.begin] > 0:
                toll[vertex] += price
                break


def choose_lane(
    router: Router, agent: int, wish: Route, planned: Traffic, waiting: Traffic, rng: random.Random
) -> IntArray:
    """A short path, at random prices, that keeps off goals and off others when the agent would pass."""
    graph, goal = router.graph, router.goals[agent]
    earliest = np.minimum(router.earliest(agent), FOREVER).astype(float)
    usual, latest = (earliest * (time / earliest[goal]) for time in (wish.cost, wish.presence.end))
    spread = 2.5 * np.sqrt(
        np.abs((usual - earliest) * (latest - usual)) / np.maximum(earliest, 1)
    )  # as if binomial
    toll = uniforms(rng.getrandbits(32), 0, graph.num_vertices) * 0.01
    slight = 10 ** rng.uniform(-2, -0.3)
    _charge(planned.table, _Span(usual - spread, usual + spread), 10 ** rng.uniform(-0.3, 1.3), toll)
    for traffic in (planned, waiting):
        _charge(traffic.table, _Span(earliest, latest), slight, toll)
        toll[list(traffic.parked)] += 50
    onward, lane = cost_to_go(graph, goal, toll).action, [router.starts[agent]]
    while lane[-1] != goal:
        lane.append(int(graph.outcomes.intended[lane[-1], onward[lane[-1]]]))
    return np.array(lane)
