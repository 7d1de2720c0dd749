"""What the online agents share: reading the team's state, and keeping track of the episode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import BoolArray, IntArray
from ndmapf_env.checks import MAX_SEED, whole
from ndmapf_env.draws import derive
from ndmapf_env.sim.episodes import Episodes
from planners.base import NotPlanned, require_instance
from planners.observations import Observations, check_episodes, read
from planners.online.glance import Glance, glance


class Controller(Protocol):
    """Plays one episode. Its arrays are (agent,) and contiguous, and `vertices` is int32."""

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray: ...


class OnlineAgent(ABC):
    """`act` must see every step of an episode, for it remembers the moves of the agents in transit."""

    track = "team"

    def __init__(self, seed: int) -> None:
        self.seed = whole(seed, "seed", 0)
        self._instance: Instance | None = None
        self._playing: Controller | None = None
        self.reset()

    @abstractmethod
    def _prepare(self, instance: Instance) -> None: ...

    @abstractmethod
    def _controller(self, seed: int) -> Controller: ...

    def plan(self, instance: Instance) -> None:
        self._instance, self._playing = None, None
        self._prepare(require_instance(instance))
        self._instance = instance

    def reset(self, seed: int = 0) -> None:
        """Begin an episode. Observations of time 0 do so too, with the latest seed."""
        self._episode_seed = seed
        self._playing = None

    def controller(self, seed: int) -> Controller:
        """What plays the episode with this seed, on the instance that was planned."""
        if self._instance is None:
            raise NotPlanned(self)
        return self._controller(derive(seed % (MAX_SEED + 1), self.seed % (1 << 62)))

    def act(self, obs: Observations) -> dict[str, int]:
        if self._instance is None:
            raise NotPlanned(self)
        seen = glance(obs, self._instance) or self._read(obs, self._instance)
        if self._playing is None or seen.time == 0:
            self._read(obs, self._instance)  # The full check is too slow for every step.
            self._playing, self._time = self.controller(self._episode_seed), -1
        if seen.time != self._time:
            self._actions, self._time = self._decide(self._playing, obs, seen), seen.time
        return dict(zip(obs, self._actions[seen.agents].tolist()))

    def _decide(self, controller: Controller, obs: Observations, seen: Glance) -> IntArray:
        return controller.step(seen.vertices, seen.in_transit)

    def side_by_side(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        controllers, instance = list(map(self.controller, seeds)), self._instance
        assert instance is not None

        def player(episodes: Episodes) -> IntArray:
            check_episodes(episodes, instance)
            rows = zip(episodes.live.tolist(), episodes.vertices, episodes.in_transit)
            return np.array([controllers[episode].step(*sight) for episode, *sight in rows])

        return player

    def _read(self, obs: Observations, instance: Instance) -> Glance:
        seen, count = read(obs, instance), instance.num_agents
        if sorted(seen.agents) != list(range(count)):
            raise InputError(
                f"{type(self).__name__} coordinates all {count} agents, and got observations of "
                f"{len(set(seen.agents))}."
            )
        order = np.argsort(seen.agents)
        vertices = np.array(seen.vertices, np.int32)
        return Glance(np.array(seen.agents), seen.time, vertices[order], seen.in_transit[order])
