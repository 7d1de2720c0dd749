"""The generalist's episodes, in which collisions are blocked."""

from collections.abc import Sequence

from numpy.random import Generator

from evaluation.learning.rounds.rollout_env import AdvantageSettings, RewardWeights, RolloutEnv
from ndmapf_env import Instance
from ndmapf_env.arrays import Array, BoolArray
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.local.egocentric import EgocentricFeatures, egocentric_features
from planners.team.shield import Shield


class BlockingRolloutEnv(RolloutEnv):
    advantage_settings = AdvantageSettings(
        gamma=0.985, gae_lambda=0.9, weight_of_lateness=0.12, most_weight=4.0
    )
    # Without a shield, the hard part is to get all agents to their goals. With one, the cost matters more.
    alone = RewardWeights(least_weight=0.25, leaving=0.0)
    under_a_shield = RewardWeights(least_weight=0.5, leaving=3.0)

    def __init__(
        self, instances: Sequence[Instance], steps: int, rng: Generator, shielded: BoolArray | bool = False
    ) -> None:
        options = {"on_collision": "block", "shaping": 1.0, "charge_leaving": False, "max_cycles": steps}
        super().__init__(instances, options, rng, shielded)

    def _shield(self, instance: Instance) -> Shield:
        """Return a shield that overrules the network only to prevent collisions.

        PPO attributes every other effect to the network.
        """
        problem = ClassicalInstance(instance, Budget.unlimited())
        return Shield(problem, self.new_seed(), swaps_by_cost=False, avoids_deadlocks=False)

    def _features(self, obs: dict[str, Array], is_shielded: BoolArray) -> EgocentricFeatures:
        seen = egocentric_features(obs)
        seen.set_shield_flags(is_shielded)
        return seen
