"""The handshake around any policy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.protocol import begin_episode, make_plan, rounds_of, stacked, track_of
from ndmapf_env.sim.episodes import Episodes
from ndmapf_env.sim.handshake import ROUNDS
from ndmapf_env.sim.observation import KEYS
from planners.errors import NotPlanned, require_instance
from planners.local.base import GumbelSampler, LocalPolicy, samples_in_batches
from planners.local.negotiation import Negotiation
from planners.local.right_of_way import checked_action
from planners.local.rule import RightOfWayRule
from planners.local.sb3 import as_policy
from planners.observations import Observations, keys_in


class Handshake:
    """This wrapper applies the rule of `mask="handshake"` to any policy, so that nothing collides.

    Each agent announces the policy's action, and waits unless its neighbours grant it. That takes four rounds
    of messages, on top of the policy's own. `plan(instance)` gives the rule the map.

    Args:
        policy: A Stable-Baselines3 model, or any object with `act(obs)`. The handshake replaces the rule that
            one of our policies or a model was trained with.
    """

    _rule: RightOfWayRule | None = None
    _negotiation: Negotiation | None = None

    def __init__(self, policy: Any) -> None:
        policy = as_policy(policy, "Handshake takes")
        self.policy = policy.under_the_handshake() if isinstance(policy, LocalPolicy) else policy

    @property
    def track(self) -> str:
        """The track "messages", unless the policy's own is wider or is not stated."""
        track = track_of(self.policy)
        return track if track in ("", "team") else "messages"

    @property
    def rounds(self) -> int:
        """The rounds of messages in a step."""
        return rounds_of(self.policy) + ROUNDS

    def plan(self, instance: Instance, on_goal: str | None = None) -> None:
        """Prepare the rule for the instance's map, and call the policy's `plan` if it has one."""
        self._rule = self._negotiation = None
        rule = RightOfWayRule(require_instance(instance).graph)
        make_plan(self.policy, instance, on_goal or instance.usual_on_goal)
        self._rule = rule

    def reset(self, seed: int = 0) -> None:
        """Begin an episode, and call the policy's `reset` if it has one."""
        self._negotiation = None
        begin_episode(self.policy, seed)

    def _new_negotiation(self) -> Negotiation:
        if self._rule is None:
            raise NotPlanned(self)
        return Negotiation(self._rule)

    def act(self, obs: Observations) -> dict[str, int]:
        """Return each agent's action, or a wait if it is refused. It must see all agents in every step."""
        self._negotiation = self._negotiation or self._new_negotiation()
        if not obs:
            return {}
        seen = stacked(obs, keys_in(obs, KEYS))
        chosen = self.policy.act(obs)
        announced = [
            checked_action(name, chosen.get(name, WAIT), seen["action_mask"].shape[1]) for name in obs
        ]
        return dict(zip(obs, self._negotiation.granted(seen, np.array(announced)).tolist()))

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        negotiations = [self._new_negotiation() for _ in seeds]
        if not samples_in_batches(self.policy):
            return None
        sampler = GumbelSampler(self.policy, seeds)

        def actor(episodes: Episodes) -> IntArray:
            seen = episodes.observations()
            actions = sampler(seen, episodes.live).argmax(axis=-1)
            for slot, episode in enumerate(episodes.live.tolist()):
                actions[slot] = negotiations[episode].granted(
                    {key: rows[slot] for key, rows in seen.items()}, actions[slot]
                )
            return actions

        return actor
