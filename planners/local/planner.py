"""The base of the planners in which each agent decides for itself, from its observations and its memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.checks import MAX_SEED, check_int
from ndmapf_env.draws import derive
from ndmapf_env.protocol import noise_seed, stacked
from ndmapf_env.sim.episodes import Episodes
from ndmapf_env.sim.observation import KEYS, TRANSIT, has_vanished
from planners.errors import NotPlanned, require_instance
from planners.local.careful.known_map import KnownMap
from planners.local.egocentric import CELLS, CENTRE, SIDE
from planners.local.rule import other_map
from planners.observations import Observations, keys_in, rounded


class Sight(NamedTuple):
    """What some agents observe in one step. Each array has a row for each of them."""

    agents: IntArray
    vertices: IntArray
    goals: IntArray
    in_transit: BoolArray
    views: FloatArray  # (agent, channel, cell), cropped or padded to the usual side
    radius: int  # of the views as they were
    time: int


class Controller(Protocol):
    def step(self, sight: Sight, seen: Mapping[str, Array]) -> IntArray:
        """Return an action for each row. `seen` has the same observations as the env gave them."""


def _sight(known: KnownMap, seen: Mapping[str, Array]) -> Sight:
    agents, vertices = (np.array(seen[key], np.int32).ravel() for key in ("agent", "vertex"))
    known.check(views := seen["view"], vertices)
    radius = views.shape[-1] // 2
    if (margin := radius - SIDE // 2) > 0:
        views = views[..., margin:-margin, margin:-margin]
    elif margin:
        views = np.pad(views, [(0, 0), (0, 0), (-margin, -margin), (-margin, -margin)])
    views = np.require(views, np.float32, ["C", "W"]).reshape(len(views), -1, CELLS)
    # An agent that may only wait, where another has just left, is mistaken for that one. It waits too.
    in_transit = ~seen["action_mask"][:, 1:].any(axis=1) & (views[:, TRANSIT, CENTRE] > 0)
    goals = known.goals_at(vertices, seen["goal_offset"])
    return Sight(agents, vertices, goals, in_transit, views, radius, int(seen["time"].flat[0]))


class DecentralisedPlanner(ABC):
    """It plays on grids. `act` must see each agent in every step, but need not see all of them at once."""

    track = "local"
    _known: KnownMap | None = None
    _playing: Controller | None = None

    def __init__(self, seed: int) -> None:
        self.seed = check_int(seed, "seed", 0)
        self.reset()

    def plan(self, instance: Instance) -> None:
        """Study the instance, as every agent may before an episode."""
        self._known = self._playing = None
        self._agents = require_instance(instance).num_agents
        known = KnownMap(instance.graph)
        self._prepare(instance, known)
        self._known = known

    def _prepare(self, instance: Instance, known: KnownMap) -> None:  # noqa: B027
        """Work out what all episodes share."""

    @abstractmethod
    def _controller(self, known: KnownMap, seed: int) -> Controller: ...

    def _begin(self, seed: int) -> Controller:
        if self._known is None:
            raise NotPlanned(self)
        return self._controller(self._known, derive(noise_seed(seed) % (MAX_SEED + 1), self.seed % (1 << 62)))

    def reset(self, seed: int = 0) -> None:
        """Begin an episode. Observations of time 0 after later ones do so too, with the latest seed."""
        self._episode_seed = seed
        self._playing = None
        self._latest: dict[str, tuple[int, int]] = {}  # each agent's time and action

    def _step(self, controller: Controller, seen: Mapping[str, Array]) -> IntArray:
        assert self._known is not None
        if (is_gone := has_vanished(seen)).any():
            actions = np.zeros(len(is_gone), np.int64)
            if not is_gone.all():
                actions[~is_gone] = self._step(
                    controller, {key: rows[~is_gone] for key, rows in seen.items()}
                )
            return actions
        sight = _sight(self._known, seen)
        if not 0 <= sight.agents.min() <= sight.agents.max() < self._agents:
            raise other_map()
        return controller.step(sight, seen)

    def act(self, obs: Observations) -> dict[str, int]:
        """Return an action for each agent in `obs`."""
        times = dict(zip(obs, stacked(obs, ["time"])["time"].ravel().tolist()))
        is_back = not any(times.values()) and any(self._latest.get(name, (0,))[0] for name in obs)
        if self._playing is None or is_back:
            self.reset(self._episode_seed)
            self._playing = self._begin(self._episode_seed)
        for time in set(times.values()):
            new = [name for name in obs if times[name] == time != self._latest.get(name, (-1,))[0]]
            if new:
                seen = stacked({name: obs[name] for name in new}, keys_in(obs, KEYS))
                actions = self._step(self._playing, seen | {"view": rounded(seen["view"])})
                self._latest |= {name: (time, action) for name, action in zip(new, actions.tolist())}
        return {name: self._latest[name][1] for name in obs}

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        controllers = list(map(self._begin, seeds))

        def actor(episodes: Episodes) -> IntArray:
            seen = episodes.observations()
            return np.array(
                [
                    self._step(controllers[episode], {key: rows[slot] for key, rows in seen.items()})
                    for slot, episode in enumerate(episodes.live.tolist())
                ]
            )

        return actor
