"""Episodes under right of way, in which nothing is blocked and nothing collides."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from evaluation.learning.rounds.arena import Aims, Arena, Credit
from ndmapf_env import Instance
from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.model.graph import WAIT, Graph
from planners.budget import Budget
from planners.classical.team import Problem
from planners.local.careful.features import Description, Sight, careful_surroundings, describe
from planners.local.careful.known_map import KnownMap
from planners.local.careful.ways import Ways
from planners.local.surroundings import ACTIONS, CELLS, Surroundings
from planners.team.shield import Shield


class KnownMaps(dict[Graph, KnownMap]):
    def __missing__(self, graph: Graph) -> KnownMap:
        self[graph] = KnownMap(graph)
        return self[graph]


class CarefulArena(Arena):
    """An agent loses a step for a wait away from home, and for a move its regret. Luck plays no part."""

    # Without pushing, making way takes longer, and an agent must be surer that it pays.
    credit = Credit(discount=0.99, trace=0.92, weight_of_lateness=0.25, most_weight=8.0)
    alone = Aims(least_weight=0.15, leaving=0.5)
    under_a_shield = alone
    forced_share = 0.2

    def __init__(
        self,
        instances: Sequence[Instance],
        known: KnownMaps,
        steps: int,
        rng: Generator,
        shielded: BoolArray | bool = False,
        on_goal: str = "stay",
    ) -> None:
        super().__init__(instances, {"max_cycles": steps, "on_goal": on_goal}, rng, shielded)
        self._known = [known[instance.graph] for instance in instances]
        self._ways = Ways.empty()
        self._regrets = np.zeros((*self._agents.shape, ACTIONS))

    def _shield(self, instance: Instance) -> Shield:
        return Shield(Problem(instance, Budget.unlimited()), self.new_seed())

    def _surroundings(self, obs: dict[str, Array], is_shielded: BoolArray) -> Surroundings:
        room = self._agents.shape[1]
        views = obs["view"].reshape(len(is_shielded), -1, CELLS)
        vertices, goals, elapsed = (
            self._agents[field][self.live].ravel() for field in ("vertex", "goal", "elapsed")
        )
        in_transit = elapsed > 0
        times = np.repeat(self._sim.state.episodes["time"][self.live], room)
        description = Description.blank(len(views))
        for slot, episode in enumerate(self.live.tolist()):
            team = slice(slot * room, slot * room + self.instances[episode].num_agents)
            columns = views[team], vertices[team], goals[team], in_transit[team], times[team]
            sight = Sight(*columns, is_shielded=episode in self._shields)
            describe(self._known[episode], sight, self._ways, description.rows(team))
        self._regrets[self.live] = description.regrets.reshape(len(self.live), room, ACTIONS)
        return careful_surroundings(obs, description)

    def _play(self, actions: IntArray) -> FloatArray:
        waits_away = (self._agents["elapsed"] == 0) & ~self.home
        regrets = np.take_along_axis(self._regrets, actions[..., None], axis=2)[..., 0]
        super()._play(actions)
        return -np.where(actions == WAIT, waits_away, regrets)
