"""The problem that the low level solves for one agent, and what its two solvers share."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel
from planners.lowlevel.reservations import WeightTable, weight_at


class Query(NamedTuple):
    """Minimise the expected time of settling on `goal`, plus `penalty` × the weight that is met on the way.

    An infinite penalty forbids every action that could meet any weight, however improbably.
    """

    start: int
    goal: int  # a place
    penalty: float
    settle: int  # waiting on the goal is charged until this time at least
    horizon: int  # the tables are constant from here on
    vanishes: bool = False  # at its first arrival, so that staying is free


@kernel
def cost_of_staying(table: WeightTable, query: Query, stay: FloatArray) -> None:
    """Write the cost of staying on the goal permanently from each time.

    It is infinite where that is forbidden.
    """
    weight = 0.0
    for time in range(query.horizon, -1, -1):
        stay[time] = np.inf if time < query.settle else query.penalty * weight if weight > 0 else 0.0
        if query.vanishes:
            stay[time] = 0.0
        weight += weight_at(table, query.goal, time)


@kernel
def cannot_start(place_of: IntArray, table: WeightTable, query: Query) -> bool:
    return query.penalty == np.inf and weight_at(table, place_of[query.start], 0) > 0
