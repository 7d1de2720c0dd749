"""The dynamics that the env draws from, where they differ from the model that methods are told."""

import hashlib
import math
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ndmapf_env.arrays import FloatArray
from ndmapf_env.checks import InputError
from ndmapf_env.model.dynamics import Dynamics, Pause, WrongTurn, kinds_of
from ndmapf_env.model.graph import Graph

_NARROWEST = 1e-12  # Rounding could give the two ends of a narrower range different outcomes.
_KNOTS = 9
_KNOTS_WITH_WRONG_TURNS = 33


class ActualDynamics:
    """Holds the outcome tables of `actual` on a model's map.

    If one kind's p is a range, each agent has a *level* from 0 to 1, which is its place in the range.
    Probabilities are linear in p. So `graph` has those for the middle of the range, and an agent's own are
    `graph.outcomes.probability + (level - 0.5) * spread`.
    """

    def __init__(self, model: Graph, actual: Dynamics) -> None:
        self.kinds = kinds_of(actual, "actual")
        ranged = [kind for kind in self.kinds if isinstance(kind.p, tuple)]
        if len(ranged) > 1:
            raise InputError(f"Only one of the actual dynamics may have a range of p, not {len(ranged)}.")
        self._ranged = ranged[0] if ranged else None
        self._low, self._high = ranged[0].p_range if ranged else (0.0, 0.0)
        if isinstance(self._ranged, Pause) and self._high == 1:
            raise InputError("The range of a Pause must end below 1, or the expected cost is infinite.")
        self._model = model
        self.graph = self._at(0.5)
        self.spread: FloatArray = np.zeros(0)
        """(outcome,): the rise of each probability over the range. It is empty if there is no range."""
        if self._high - self._low > _NARROWEST:
            self.spread = 4 * (self._at(0.75).outcomes.probability - self.graph.outcomes.probability)

    @property
    def has_range(self) -> bool:
        return len(self.spread) > 0

    def p_at(self, levels: FloatArray | float) -> FloatArray:
        return np.minimum(self._low + np.multiply(levels, self._high - self._low), self._high)

    def _at(self, level: float) -> Graph:
        p = float(self.p_at(level))
        return self._model.with_dynamics(
            [replace(kind, p=p) if isinstance(kind.p, tuple) else kind for kind in self.kinds]
        )

    @cached_property
    def _knots(self) -> FloatArray:
        return np.linspace(0, 1, _KNOTS_WITH_WRONG_TURNS if isinstance(self._ranged, WrongTurn) else _KNOTS)

    def knot_graph(self, knot: int) -> Graph:
        """Return the graph for one of the levels between which expected costs are interpolated."""
        return self._at(self._knots[knot]) if self.has_range else self.graph

    @cached_property
    def slowest_graph(self) -> Graph:
        """The graph for the highest p of the range."""
        return self.knot_graph(-1)

    def _scale(self, levels: FloatArray) -> FloatArray:
        """Return a variable in which a policy's expected cost is linear, unless the range is of wrong turns.

        The optimal cost is then concave, so interpolation is exact or too low, and gives a lower bound.
        """
        p = self.p_at(levels)
        return 1 / (1 - p) if isinstance(self._ranged, Pause) else p

    def weights_at(self, levels: FloatArray) -> FloatArray:
        """Return the weight of each knot in the expected cost of an agent, as (knot, agent)."""
        if not self.has_range:
            return np.ones((1, len(levels)))
        knots = self._scale(self._knots)
        return np.array([np.interp(self._scale(levels), knots, own) for own in np.eye(len(knots))])

    def mean_weights(self) -> FloatArray:
        """Return the weight of each knot in the mean over all levels."""
        if not self.has_range:
            return np.ones(1)
        upper = np.full(len(self._knots) - 1, 0.5)  # the share of each interval that goes to its upper end
        if isinstance(self._ranged, Pause):
            upper[:] = [_upper_share(1 - low, high - low) for low, high in pairwise(self.p_at(self._knots))]
        return (np.append(1 - upper, 0) + np.append(0, upper)) / len(upper)

    @cached_property
    def fingerprint(self) -> str:
        spread = np.round(self.spread, 12) + 0.0  # The sum turns -0 into 0.
        return hashlib.sha256(self.graph.fingerprint.encode() + spread.tobytes()).hexdigest()


def _upper_share(success: float, width: float) -> float:
    """Return where the mean of 1/s lies between its ends, if s is uniform up to `success` over `width`."""
    ratio = width / success
    if ratio < 1e-6:  # The formula cancels to noise.
        return 0.5
    return (-math.log1p(-ratio) / ratio - 1) * (1 - ratio) / ratio


def actual_on(model: Graph, actual: "Dynamics | ActualDynamics") -> ActualDynamics | None:
    """Return the tables of `actual`. Instances on one map can share them, so it may be those already."""
    return actual if actual is None or isinstance(actual, ActualDynamics) else ActualDynamics(model, actual)
