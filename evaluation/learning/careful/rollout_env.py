"""The rollout env of `careful`. Under right of way, no move is blocked and nothing collides."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from evaluation.learning.rounds.rollout_env import AdvantageSettings, RewardWeights, RolloutEnv
from ndmapf_env import Instance
from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.model.graph import WAIT, Graph
from planners.budget import Budget
from planners.classical.instance import ClassicalInstance
from planners.local.careful.features import (
    HANDSHAKE,
    RULE,
    SHIELD,
    LocalObservations,
    MoveFeatures,
    careful_features,
    describe,
)
from planners.local.careful.known_map import KnownMap
from planners.local.careful.local_paths import LocalPaths
from planners.local.egocentric import ACTIONS, CELLS, EgocentricFeatures
from planners.team.shield import Shield


class KnownMaps(dict[Graph, KnownMap]):
    def __missing__(self, graph: Graph) -> KnownMap:
        self[graph] = KnownMap(graph)
        return self[graph]


class CarefulRolloutEnv(RolloutEnv):
    """Charges one step for a wait away from the goal, and the regret for a move.

    Rewards do not depend on luck.
    """

    # Without pushing, giving way takes longer, so an agent must be surer that it pays.
    advantage_settings = AdvantageSettings(
        gamma=0.99, gae_lambda=0.92, weight_of_lateness=0.25, most_weight=8.0
    )
    alone = RewardWeights(least_weight=0.15, leaving=0.5)
    under_a_shield = alone
    forced_share = 0.2
    mask = "walls"  # of the env. Under right of way, the features hold the mask.

    def __init__(
        self,
        instances: Sequence[Instance],
        known: KnownMaps,
        steps: int,
        rng: Generator,
        shielded: BoolArray | bool = False,
        on_goal: str = "stay",
    ) -> None:
        mask = "walls" if np.any(shielded) else self.mask
        super().__init__(instances, {"max_cycles": steps, "on_goal": on_goal, "mask": mask}, rng, shielded)
        self._known = [known[instance.graph] for instance in instances]
        self._local_paths = LocalPaths.empty()
        self._regrets = np.zeros((*self._agents.shape, ACTIONS))

    def _shield(self, instance: Instance) -> Shield:
        return Shield(ClassicalInstance(instance, Budget.unlimited()), self.new_seed())

    def _features(self, obs: dict[str, Array], is_shielded: BoolArray) -> EgocentricFeatures:
        room = self._agents.shape[1]
        views = obs["view"].reshape(len(is_shielded), -1, CELLS)
        vertices, goals, elapsed = (
            self._agents[field][self.live].ravel() for field in ("vertex", "goal", "elapsed")
        )
        in_transit = elapsed > 0
        times = np.repeat(self._sim.state.episodes["time"][self.live], room)
        move_features = MoveFeatures.blank(len(views))
        for slot, episode in enumerate(self.live.tolist()):
            team = slice(slot * room, slot * room + self.instances[episode].num_agents)
            columns = views[team], vertices[team], goals[team], in_transit[team], times[team]
            guard = SHIELD if episode in self._shields else RULE if self.mask == "walls" else HANDSHAKE
            observed = LocalObservations(*columns, guard)
            describe(self._known[episode], observed, self._local_paths, move_features.rows(team))
        self._regrets[self.live] = move_features.regrets.reshape(len(self.live), room, ACTIONS)
        return careful_features(obs, move_features)

    def _play(self, actions: IntArray) -> FloatArray:
        waits_away = (self._agents["elapsed"] == 0) & ~self.at_goal
        super()._play(actions)
        actions = np.where(self._agents["forbidden"], WAIT, actions)
        regrets = np.take_along_axis(self._regrets, actions[..., None], axis=2)[..., 0]
        return -np.where(actions == WAIT, waits_away, regrets)
