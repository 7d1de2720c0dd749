"""Right of way around any policy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.checks import InputError, check_bool
from ndmapf_env.model.graph import WAIT
from ndmapf_env.protocol import begin_episode, make_plan, plays_as, stacked, track_of
from ndmapf_env.sim.episodes import Episodes
from planners.errors import NotPlanned, require_instance
from planners.local.base import GumbelSampler, LocalPolicy
from planners.local.rule import RULE_KEYS, RightOfWayRule
from planners.local.sb3 import as_policy
from planners.observations import Observations


class RightOfWay:
    """A policy under the rule of `mask="right_of_way"`, so that nothing collides in an env with any mask.

    `plan(instance)` gives the rule the map; beyond that it reads each agent's own observation alone. An agent
    waits if the rule refuses its action.

    Args:
        policy: An SB3 model, or any object with `act(obs)`.
        trained: Whether it was trained under the rule. It is then shown the rule's mask, and so takes its
            best allowed action. An SB3 model knows from its env whether it was.
    """

    def __init__(self, policy: Any, trained: bool | None = None) -> None:
        self.policy = as_policy(policy, "RightOfWay takes")
        says_so = getattr(self.policy, "training_mask", None) == "right_of_way"
        self.trained = says_so if trained is None else check_bool(trained, "trained")
        self._rule: RightOfWayRule | None = None

    @property
    def track(self) -> str:
        """The policy's own. The rule looks at the view, so an offline policy becomes a local one."""
        track = track_of(self.policy)
        return "local" if track == "offline" else track

    def plan(self, instance: Instance, on_goal: str | None = None) -> None:
        self._rule = None
        rule = RightOfWayRule(require_instance(instance).graph)
        make_plan(self.policy, instance, on_goal or instance.usual_on_goal)
        self._rule = rule

    def reset(self, seed: int = 0) -> None:
        begin_episode(self.policy, seed)

    def _planned_rule(self) -> RightOfWayRule:
        if self._rule is None:
            raise NotPlanned(self)
        return self._rule

    def act(self, obs: Observations) -> dict[str, int]:
        rule = self._planned_rule()
        if not obs:
            return {}
        masks = dict(zip(obs, rule.masks(stacked(obs, RULE_KEYS))))
        if self.trained:
            obs = {name: {**own, "action_mask": masks[name]} for name, own in obs.items()}
        choices = self.policy.act(obs)
        return {name: _granted(name, choices.get(name, WAIT), mask) for name, mask in masks.items()}

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        policy = self.policy
        rule = self._planned_rule()
        if not (isinstance(policy, LocalPolicy) and plays_as(policy, LocalPolicy) and policy.takes_batches):
            return None
        preferences = GumbelSampler(policy, seeds)

        def actor(episodes: Episodes) -> IntArray:
            seen = episodes.observations()
            masks = rule.masks(seen)
            shown = {**seen, "action_mask": masks} if self.trained else seen
            choices = preferences(shown, episodes.live).argmax(axis=-1)
            is_allowed = np.take_along_axis(masks, choices[..., None], axis=-1)[..., 0]
            return np.where(is_allowed, choices, WAIT)

        return actor


def _granted(name: str, chosen: Any, mask: Array) -> int:
    action = np.asarray(chosen)
    if action.size != 1 or action.dtype.kind not in "iu" or not 0 <= action.item() < len(mask):
        raise InputError(f"The action {chosen!r} of {name} is not a whole number from 0 to {len(mask) - 1}.")
    return action.item() if mask[action.item()] else WAIT
