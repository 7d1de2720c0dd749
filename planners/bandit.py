"""A bandit that chooses among LNS strategies. It counts work instead of time, so it is reproducible."""

import random
from collections.abc import Sequence
from typing import Generic, TypeVar

Option = TypeVar("Option")

_MEMORY = 0.98  # the share of its statistics that an arm keeps at each pull


class Bandit(Generic[Option]):
    """Shares the work among options, by each one's recent gain for its work."""

    def __init__(self, options: Sequence[Option], rng: random.Random, least_share: float = 0.05) -> None:
        """Each option gets at least `least_share` of the work that the best one gets."""
        self._least_share = least_share
        self._options = options
        self._random = rng
        self._gain = [1.0] * len(options)
        self._work = [1.0] * len(options)

    def choose(self) -> Option:
        rates = [gain / work for gain, work in zip(self._gain, self._work)]
        floor = self._least_share * max(rates) or 1.0
        weights = [(rate + floor) / work for rate, work in zip(rates, self._work)]
        [self._chosen] = self._random.choices(range(len(weights)), weights)
        return self._options[self._chosen]

    def reward(self, gain: float, work: float) -> None:
        self._gain[self._chosen] = _MEMORY * self._gain[self._chosen] + max(gain, 0.0)
        self._work[self._chosen] = _MEMORY * self._work[self._chosen] + work
