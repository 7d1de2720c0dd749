"""Episodes of one instance, played as a batch until each has ended."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, IntArray
from ndmapf_env.compiled.clock import clock
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim.simulator import Simulator
from ndmapf_env.sim.transition import RUNNING


class Episodes:
    """Plays a batch of the episodes of `parallel_env`.

    Arrays are (episode, agent, ...), over the `live` episodes.
    """

    def __init__(self, instance: Instance, most: int, options: dict[str, Any]) -> None:
        self.instance = instance
        self._sim = Simulator(instance, most, options)
        self.lifelong = self._sim.options.lifelong
        self.vanishes = self._sim.rules.vanishes
        self.observing_seconds = 0.0

    def reset(self, seeds: Sequence[int]) -> None:
        self.live: IntArray = np.arange(len(seeds))
        self.time = 0
        self._count = len(seeds)
        self._sim.start(self.live.tolist(), seeds, self.instance)

    @property
    def vertices(self) -> IntArray:
        return self._sim.state.agents["vertex"][self.live]

    @property
    def states(self) -> IntArray:
        return self._sim.state.agents["state"][self.live]

    @property
    def goals(self) -> IntArray:
        return self._sim.state.agents["goal"][self.live]

    @property
    def in_transit(self) -> BoolArray:
        return self._sim.state.agents["elapsed"][self.live] > 0

    def observations(self) -> dict[str, Array]:
        """Return the observations. They are made only on request, because they take most of a step's time."""
        began = clock()
        seen = self._sim.as_dict(self._sim.observe(self.live))
        self.observing_seconds += clock() - began
        return seen

    def step(self, actions: IntArray) -> IntArray:
        """Play a step, and return the actions that were begun."""
        if actions.min() < 0 or actions.max() >= self._sim.num_actions:
            raise ValueError(f"Actions must lie in 0..{self._sim.num_actions - 1}.")
        everyone = np.zeros(self._sim.state.agents.shape, np.int64)
        everyone[self.live] = actions
        was_standing = ~self.in_transit
        self._sim.step_unseen(everyone, self.live)
        begun = self._sim.state.agents["action"][self.live] * was_standing
        self.live = self.live[self._sim.state.episodes["status"][self.live] == RUNNING]
        self.time += 1
        return begun

    def episode_statistics(self) -> dict[str, Array]:
        return self._sim.episode_statistics(np.arange(self._count))
