"""A collision shield for any policy.

It is PIBT's step with the policy's order of preference (CS-PIBT; Veerapaneni et al., 2024).

Unlike in that paper, it allows for moves in transit, and with wrong turns it avoids deadlocks.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ndmapf_env import Instance
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.protocol import allowing_other_moves, begin_episode, make_plan
from ndmapf_env.sim.episodes import Episodes
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.local.base import GumbelSampler, has_scores, samples_in_batches
from planners.local.function import preferring
from planners.local.sb3 import as_policy
from planners.observations import Observations
from planners.team.base import OnlineAgent
from planners.team.deadlock_avoidance import DeadlockCheck
from planners.team.lifelong.tables import LifelongTables
from planners.team.pibt import LifelongPIBTController, PIBTController, farthest_first


class Shield(PIBTController):
    """Plays one shielded episode.

    The swap rule ignores an agent until its first choice has once been overruled.
    """

    def __init__(
        self, problem: ClassicalInstance, seed: int, swaps_by_cost: bool = True, avoids_deadlocks: bool = True
    ) -> None:
        deadlock_check = (
            DeadlockCheck.on(problem.graph) if avoids_deadlocks else DeadlockCheck.off(problem.graph)
        )
        super().__init__(problem.tables, farthest_first(problem), seed, deadlock_check, swaps_by_cost)
        self._step.agents["keeps_order"] = True


class Shielded(OnlineAgent):
    """This wrapper lets each agent take the best action of `policy` that cannot lead to a collision.

    An agent may push others, which then take their best way out. Costs-to-go break ties between scores. For a
    policy that gives no scores, they order all actions but the chosen one. They also take over where PIBT's
    swap rule makes an agent back out of a corridor.

    Args:
        policy: A Stable-Baselines3 model, or any object with `act(obs)`.
        seed: The seed of the shield's random choices.
    """

    def __init__(self, policy: Any, seed: int = 0) -> None:
        policy = as_policy(policy, "Shielded takes")
        self._has_scores = has_scores(policy)
        self.policy = policy.under_a_shield() if self._has_scores else policy
        super().__init__(seed)

    def _plan(self, instance: Instance, on_goal: str) -> None:
        make_plan(self.policy, instance, on_goal)
        super()._plan(instance, on_goal)

    def _prepare(self, instance: Instance) -> None:
        self._problem = ClassicalInstance(instance, Budget.unlimited())

    def _controller(self, seed: int) -> Shield:
        return Shield(self._problem, seed)

    def _lifelong_controller(self, known: LifelongTables, seed: int) -> LifelongPIBTController:
        return LifelongPIBTController(known, seed, DeadlockCheck.on(known.graph))

    def reset(self, seed: int = 0) -> None:
        super().reset(seed)
        if self._has_scores or self._instance is not None:  # Others may need their plan first.
            begin_episode(self.policy, seed)

    def _scores(self, obs: Observations) -> tuple[FloatArray]:
        if self._has_scores:
            return (self.policy.preferences(obs),)
        with allowing_other_moves():
            actions = self.policy.act(obs)
        count = len(next(iter(obs.values()))["action_mask"])
        return (preferring([int(np.ravel(actions.get(name, 0))[0]) for name in obs], count),)

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        if not samples_in_batches(self.policy):
            return None
        sampler = GumbelSampler(self.policy, seeds, whole_order=True)
        return self._batched_actor(seeds, lambda episodes: (sampler(episodes.observations(), episodes.live),))
