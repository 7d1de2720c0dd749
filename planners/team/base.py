"""What the online agents share: reading the team's state, and keeping track of the episode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.checks import MAX_SEED, check_int
from ndmapf_env.draws import derive
from ndmapf_env.model.graph import WAIT
from ndmapf_env.model.headings import has_headings, headings_of
from ndmapf_env.protocol import allows_other_moves, noise_seed, stacked
from ndmapf_env.sim.episodes import Episodes
from planners.errors import NotPlanned, require_instance
from planners.observations import Observations, check_episodes, goals_in
from planners.team.lifelong.tables import LifelongTables
from planners.team.team_state import UNKNOWN_ACTION, TeamState, checked_state, moved_otherwise, quick_state


class Controller(Protocol):
    """Plays one episode. Its arrays are (agent,) and contiguous, and `vertices` is int32."""

    def step(self, vertices: IntArray, in_transit: BoolArray) -> IntArray: ...

    def face(self, headings: IntArray) -> None:
        """Set the agents' current headings. If they have any, it is called before each step."""

    def take_over(self, begun: IntArray) -> None:
        """Forget the plan, because someone else has moved the agents. `begun` has their actions under way."""


class LifelongController(Controller, Protocol):
    def head_for(self, goals: IntArray) -> None:
        """Set the agents' current goals. It is called before each step."""


class OnlineAgent(ABC):
    """The base class of the team track.

    `act` must see every step of an episode, because it remembers the moves of the agents in transit.
    """

    track = "team"
    follows_closely = True
    _highway_strength = 0.0
    _seen: TeamState | None = None  # in the latest step

    def __init__(self, seed: int) -> None:
        self.seed = check_int(seed, "seed", 0)
        self._instance: Instance | None = None
        self._playing: Any = None  # a controller
        self.reset()

    @abstractmethod
    def _prepare(self, instance: Instance) -> None:
        """Prepare for one-shot episodes."""

    @abstractmethod
    def _controller(self, seed: int) -> Controller: ...

    @abstractmethod
    def _lifelong_controller(self, known: LifelongTables, seed: int) -> LifelongController: ...

    def plan(self, instance: Instance, on_goal: str | None = None) -> None:
        """Prepare to play `instance`.

        Args:
            instance: The instance that the env will play.
            on_goal: The env's option, "stay", "next" or "vanish". By default it is the instance's own. The
                agent can play the other of the first two as well, and then prepares in the first step.
        """
        self._instance = None
        self._playing = None
        self._seen = None
        instance = require_instance(instance).with_on_goal(on_goal)
        self._plan(instance, on_goal or instance.usual_on_goal)
        self._instance = instance

    def _plan(self, instance: Instance, on_goal: str) -> None:
        self._ready_for: set[bool] = set()  # whether goals are lifelong
        self._get_ready(instance, on_goal == "next")

    def _get_ready(self, instance: Instance, lifelong: bool) -> None:
        if lifelong:
            self._known = LifelongTables(instance, self._highway_strength, self.follows_closely)
        else:
            self._prepare(instance)
        self._ready_for.add(lifelong)

    def reset(self, seed: int = 0) -> None:
        """Begin an episode. Observations of time 0 do so too, with the latest seed."""
        self._episode_seed = seed
        self._playing = None
        self._seen = None

    def controller(self, seed: int, lifelong: bool = False) -> Any:
        """Return what plays the episode with this seed, on the instance that was planned."""
        if self._instance is None:
            raise NotPlanned(self)
        if lifelong not in self._ready_for:
            self._get_ready(self._instance, lifelong)
        own_seed = derive(noise_seed(seed) % (MAX_SEED + 1), self.seed % (1 << 62))
        return self._lifelong_controller(self._known, own_seed) if lifelong else self._controller(own_seed)

    def act(self, obs: Observations) -> dict[str, int]:
        """Return an action for each agent in `obs`, which must have those of all agents in the episode."""
        if self._instance is None:
            raise NotPlanned(self)
        seen = quick_state(obs, self._instance, self._seen)
        is_a_beginning = self._playing is None or (seen is not None and seen.time == 0)
        if seen is None or is_a_beginning:  # The full check is too slow for every step.
            seen = checked_state(obs, self._instance, self._seen, type(self).__name__)
        goals = goals_in(obs)
        if self._playing is None or seen.time == 0:
            self._playing = self.controller(self._episode_seed, goals is not None)
            self._seen = None
        if self._seen is None or seen.time != self._seen.time:
            self._refuse_other_moves(self._instance, seen)
            by_number = np.zeros(len(seen.vertices), int)  # Any row will do for an agent that has left.
            by_number[seen.agents] = np.arange(len(seen.agents))
            scores = [table[by_number] for table in self._scores(obs)]
            own_goals = None if goals is None else goals[by_number]
            headings = None
            if has_headings(self._instance.graph):
                headings = stacked(obs, ["heading"])["heading"][by_number, 0]
            self._actions = _step(self._playing, own_goals, headings, seen.vertices, seen.in_transit, *scores)
            self._seen = seen
        return dict(zip(obs, self._actions[seen.agents].tolist()))

    def _refuse_other_moves(self, instance: Instance, seen: TeamState) -> None:
        before = self._seen
        if before is None or seen.time != before.time + 1:
            self._under_way = np.where(seen.in_transit, UNKNOWN_ACTION, WAIT)
        elif moved_otherwise(instance, before, seen, self._actions, self._under_way) and (
            not allows_other_moves.get()
        ):
            raise InputError(
                f"The agents made moves that {type(self).__name__} did not choose, so its actions could "
                "collide. To label the states that another policy visits, use evaluation.Expert."
            )

    def _scores(self, obs: Observations) -> tuple[FloatArray, ...]:
        """Return the (agent, action) scores that the controller takes, if it takes any."""
        return ()

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        return self._batched_actor(seeds, lambda episodes: ())

    def _batched_actor(
        self, seeds: Sequence[int], scores: Callable[[Episodes], tuple[FloatArray, ...]]
    ) -> Callable[[Episodes], IntArray]:
        if (instance := self._instance) is None:
            raise NotPlanned(self)
        controllers: list[Any] = []

        def actor(episodes: Episodes) -> IntArray:
            check_episodes(episodes, instance)
            if not controllers:
                controllers.extend(self.controller(seed, episodes.lifelong) for seed in seeds)
            live = [controllers[episode] for episode in episodes.live.tolist()]
            goals = episodes.goals if episodes.lifelong else [None] * len(live)
            turning = has_headings(instance.graph)
            headings = headings_of(instance.graph, episodes.states) if turning else [None] * len(live)
            rows = zip(live, goals, headings, episodes.vertices, episodes.in_transit, *scores(episodes))
            return np.array([_step(*row) for row in rows])

        return actor


def _step(controller: Any, goals: IntArray | None, headings: IntArray | None, *state: Array) -> IntArray:
    if headings is not None:
        controller.face(headings)
    if goals is not None:
        controller.head_for(goals)
    return controller.step(*state)
