"""Episodes of different instances side by side, as the generalist sees them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from evaluation.learning.generalist.model import Network
from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.sim.observation import LEARNER_KEYS
from ndmapf_env.sim.simulator import Simulator
from ndmapf_env.sim.transition import RUNNING
from planners.budget import Budget
from planners.classical.team import Problem
from planners.local.surroundings import SHIELDED, Surroundings, surroundings
from planners.online.shield import Shield

_LATENESS_MEMORY = 0.97  # of the steps that an agent has lost, this share still counts one step later


class Glimpse(NamedTuple):
    """The agents that are awake, in the episodes that are live."""

    episode: IntArray
    agent: IntArray
    seen: Surroundings

    def turned(self, actions: IntArray) -> IntArray:
        """Their actions as the network numbers them. `actions` is (episode, agent)."""
        return (self.seen.actions == actions[self.episode, self.agent, None]).argmax(axis=1)


class Choice(NamedTuple):
    """What the network made of a glimpse. All but `actions` run over its agents, in their own frames."""

    scores: FloatArray  # (awake agent, 5): log-probabilities
    drawn: FloatArray  # the same with noise, which gives each agent's order of preference
    values: FloatArray
    actions: IntArray  # (episode, agent), for the simulator


class Arena:
    """Collisions are blocked. A reward is minus the steps that an agent has just lost against going straight.

    Arrays are (episode, agent), with room for the largest team.
    """

    def __init__(
        self, instances: Sequence[Instance], steps: int, rng: Generator, shielded: BoolArray | bool = False
    ) -> None:
        self.instances, self._rng = instances, rng
        most = max(instance.num_agents for instance in instances)
        options = {"on_collision": "block", "shaping": 1.0, "charge_leaving": False}
        self._sim = Simulator(
            instances[0], len(instances), options | {"max_cycles": steps, "max_agents": most}
        )
        for episode, instance in enumerate(instances):
            self._sim.start([episode], [self.new_seed()], self._sim.instance_for(0, instance))
        self._sim.started = True
        self._agents = self._sim.state.agents
        self.live: IntArray = np.arange(len(instances))
        self.lateness = np.zeros(self._agents.shape)
        """The steps that each agent has lately lost, since it was last home."""
        self.shielded = np.broadcast_to(shielded, len(instances))
        self._shields = {episode: self._shield(episode) for episode in np.flatnonzero(self.shielded).tolist()}

    def _shield(self, episode: int) -> Shield:
        """It never ignores the network's scores, since PPO credits them with all that follows."""
        problem = Problem(self.instances[episode], Budget.unlimited())
        return Shield(problem, self.new_seed(), swaps_by_cost=False)

    def new_seed(self) -> int:
        return int(self._rng.integers(1 << 62))

    @property
    def vertices(self) -> IntArray:
        return self._agents["vertex"].copy()

    @property
    def home(self) -> BoolArray:
        return self._agents["vertex"] == self._agents["goal"]

    def state_of(self, episode: int) -> tuple[IntArray, BoolArray]:
        """Its agents' vertices, and whether they are in transit."""
        team = self._agents[episode, : self.instances[episode].num_agents]
        return team["vertex"].copy(), team["elapsed"] > 0

    def look(self) -> Glimpse:
        obs = self._sim.as_dict(self._sim.observe(self.live))
        seen = surroundings({key: obs[key].reshape(-1, *obs[key].shape[2:]) for key in LEARNER_KEYS})
        slot, agent = np.divmod(seen.awake, self._agents.shape[1])
        seen.features[:, SHIELDED.feature] = SHIELDED.value * self.shielded[self.live[slot]]
        return Glimpse(self.live[slot], agent, seen)

    def choose(self, network: Network, glimpse: Glimpse) -> Choice:
        logits, values = network.answers(glimpse.seen.features)
        scores = glimpse.seen.log_probabilities(logits)
        drawn = scores + self._rng.gumbel(size=scores.shape)
        wishes = glimpse.seen.for_everyone(drawn).reshape(len(self.live), self._agents.shape[1], -1)
        actions = np.zeros(self._agents.shape, np.int64)
        actions[self.live] = wishes.argmax(axis=2)
        for episode, own in zip(self.live.tolist(), wishes):
            if episode in self._shields:
                count = self.instances[episode].num_agents
                actions[episode, :count] = self._shields[episode].step(*self.state_of(episode), own[:count])
        return Choice(scores, drawn, values, actions)

    def step(self, actions: IntArray) -> FloatArray:
        rewards = self._sim.step_unseen(actions, self.live)
        self.lateness = np.maximum(_LATENESS_MEMORY * self.lateness - rewards, 0) * ~self.home
        self.live = self.live[self._sim.state.episodes["status"][self.live] == RUNNING]
        return rewards

    def success(self, network: Network) -> float:
        """Play the episodes to their ends, and return the share that is won."""
        while len(self.live):
            self.step(self.choose(network, self.look()).actions)
        return float(self._sim.results(np.arange(len(self.instances)))["success"].mean())
