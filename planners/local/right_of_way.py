"""Right of way around any policy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.checks import InputError, check_bool
from ndmapf_env.model.graph import WAIT
from ndmapf_env.protocol import begin_episode, make_plan, rounds_of, stacked, track_of
from ndmapf_env.sim.episodes import Episodes
from planners.errors import NotPlanned, require_instance
from planners.local.base import GumbelSampler, LocalPolicy, Seen, samples_in_batches
from planners.local.rule import RULE_KEYS, RightOfWayRule
from planners.local.sb3 import as_policy
from planners.observations import Observations, rounded


class RightOfWay:
    """This wrapper applies the rule of `mask="right_of_way"` to any policy, so that nothing collides.

    `plan(instance)` gives the rule the map. Beyond that, it reads only each agent's own observation. An agent
    waits if the rule refuses its action.

    Args:
        policy: A Stable-Baselines3 model, or any object with `act(obs)`.
        trained: Whether the policy was trained under the rule. It then sees the rule's mask, and so takes its
            best allowed action. Ours and Stable-Baselines3's models know it. Any other must be told.

    Raises:
        InputError: If `trained` is missing, and the policy has no attribute `training_mask`.
    """

    def __init__(self, policy: Any, trained: bool | None = None) -> None:
        policy = as_policy(policy, "RightOfWay takes")
        is_ours = type(policy).__module__.startswith("planners.")
        mask = getattr(policy, "training_mask", "walls" if is_ours else None)
        if trained is None and not mask:
            raise InputError(
                'Say whether the policy was trained with mask="right_of_way": give RightOfWay(policy, '
                "trained=True) or trained=False, or in a method's text :trained=true or :trained=false."
            )
        self.policy = policy.without_its_rule() if isinstance(policy, LocalPolicy) else policy
        self.trained = mask == "right_of_way" if trained is None else check_bool(trained, "trained")
        self._rule: RightOfWayRule | None = None

    @property
    def track(self) -> str:
        """The policy's own. The rule looks at the view, so an offline policy becomes a local one."""
        track = track_of(self.policy)
        return "local" if track == "offline" else track

    @property
    def rounds(self) -> int:
        """The policy's own rounds of messages."""
        return rounds_of(self.policy)

    def plan(self, instance: Instance, on_goal: str | None = None) -> None:
        """Prepare the rule for the instance's map, and call the policy's `plan` if it has one."""
        self._rule = None
        rule = RightOfWayRule(require_instance(instance).graph)
        make_plan(self.policy, instance, on_goal or instance.usual_on_goal)
        self._rule = rule

    def reset(self, seed: int = 0) -> None:
        """Begin an episode, and call the policy's `reset` if it has one."""
        begin_episode(self.policy, seed)

    def _planned_rule(self) -> RightOfWayRule:
        if self._rule is None:
            raise NotPlanned(self)
        return self._rule

    def _restricted(self, seen: Seen, choose: Callable[[Array], IntArray]) -> IntArray:
        """Call `choose` with the mask that the policy expects, and turn refused actions into waits."""
        masks = self._planned_rule().masks(seen)
        chosen = choose(masks if self.trained else seen["action_mask"])
        return np.where(np.take_along_axis(masks, chosen[..., None], axis=-1)[..., 0], chosen, WAIT)

    def act(self, obs: Observations) -> dict[str, int]:
        """Return the policy's action for each agent in `obs`, or a wait if the rule refuses it."""
        self._planned_rule()
        if not obs:
            return {}

        def choose(masks: Array) -> IntArray:
            shown = {name: {**own, "action_mask": mask} for (name, own), mask in zip(obs.items(), masks)}
            chosen = self.policy.act(shown if self.trained else obs)
            return np.array([checked_action(name, chosen.get(name, WAIT), masks.shape[1]) for name in obs])

        seen = stacked(obs, RULE_KEYS)
        return dict(zip(obs, self._restricted(seen | {"view": rounded(seen["view"])}, choose).tolist()))

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        self._planned_rule()
        if not samples_in_batches(self.policy):
            return None
        sampler = GumbelSampler(self.policy, seeds)

        def actor(episodes: Episodes) -> IntArray:
            seen = episodes.observations()
            return self._restricted(
                seen, lambda masks: sampler({**seen, "action_mask": masks}, episodes.live).argmax(axis=-1)
            )

        return actor


def checked_action(name: str, chosen: Any, count: int) -> int:
    action = np.asarray(chosen)
    if action.size != 1 or action.dtype.kind not in "iu" or not 0 <= action.item() < count:
        raise InputError(f"The action {chosen!r} of {name} is not a whole number from 0 to {count - 1}.")
    return action.item()
