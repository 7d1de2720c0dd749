"""A batch of episodes of different instances, from which a network collects rollouts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from evaluation.learning.generalist.model import Network
from ndmapf_env import Instance
from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.sim.observation import LEARNER_KEYS
from ndmapf_env.sim.simulator import Simulator
from ndmapf_env.sim.transition import RUNNING
from planners.local.egocentric import EgocentricFeatures
from planners.team.shield import Shield

_LATENESS_MEMORY = 0.97  # of the steps that an agent has lost, this share still counts one step later


class ActiveAgents(NamedTuple):
    """The agents of the running episodes for which the network has to decide."""

    episode: IntArray
    agent: IntArray
    seen: EgocentricFeatures

    def turned(self, actions: IntArray) -> IntArray:
        """Return the agents' `actions`, which are (episode, agent), in the network's egocentric numbering."""
        return (self.seen.actions == actions[self.episode, self.agent, None]).argmax(axis=1)


class Decision(NamedTuple):
    """What the network chose. All but `actions` run over the agents that are active, in their own frames."""

    scores: FloatArray  # (active agent, 5): log-probabilities
    drawn: FloatArray  # the same with noise, which gives each agent's order of preference
    values: FloatArray
    actions: IntArray  # (episode, agent), for the simulator


class RewardWeights(NamedTuple):
    """The weights of an agent's reward in one kind of episode."""

    least_weight: float  # of an agent that is not late
    leaving: float  # steps, for leaving the goal


class AdvantageSettings(NamedTuple):
    """The discount, the GAE parameter, and the weights with which neighbours share their advantages."""

    gamma: float
    gae_lambda: float  # The critic cannot see the others' goals, so it is not trusted for long.
    weight_of_lateness: float  # for each step that an agent has lately lost
    most_weight: float


class RolloutEnv(ABC):
    """Plays a batch of episodes.

    A reward is minus the steps that an agent has just lost against its shortest path.

    Arrays are (episode, agent), with room for the largest team.
    """

    advantage_settings: AdvantageSettings
    alone: RewardWeights
    under_a_shield: RewardWeights
    forced_share = 1.0
    """Of the decisions with one allowed action, how many are learnt from. They teach the critic alone."""
    keeps_teams_together = False
    """Whether a minibatch must hold all decisions of an episode's step, in their order."""

    def __init__(
        self,
        instances: Sequence[Instance],
        options: dict[str, Any],
        rng: Generator,
        shielded: BoolArray | bool,
    ) -> None:
        self.instances = instances
        self.rng = rng
        self.steps = options["max_cycles"]
        most = max(instance.num_agents for instance in instances)
        self._sim = Simulator(instances[0], len(instances), options | {"max_agents": most})
        for episode, instance in enumerate(instances):
            self._sim.start([episode], [self.new_seed()], self._sim.instance_for(0, instance))
        self._agents = self._sim.state.agents
        self.live: IntArray = np.arange(len(instances))
        self.lateness = np.zeros(self._agents.shape)
        """The steps that each agent has lately lost, since it was last at the goal."""
        self.shielded = np.broadcast_to(shielded, len(instances))
        self._shields = {at: self._shield(instances[at]) for at in np.flatnonzero(self.shielded).tolist()}

    @abstractmethod
    def _shield(self, instance: Instance) -> Shield: ...

    @abstractmethod
    def _features(self, obs: dict[str, Array], is_shielded: BoolArray) -> EgocentricFeatures:
        """Return the network's input.

        The arguments have a row for each agent of each live episode, idle ones too.
        """

    def new_seed(self) -> int:
        return int(self.rng.integers(1 << 62))

    @property
    def vertices(self) -> IntArray:
        return self._agents["vertex"].copy()

    @property
    def at_goal(self) -> BoolArray:
        return self._agents["vertex"] == self._agents["goal"]

    def state_of(self, episode: int) -> tuple[IntArray, BoolArray]:
        """Return its agents' vertices, and whether they are in transit."""
        team = self._agents[episode, : self.instances[episode].num_agents]
        return team["vertex"].copy(), team["elapsed"] > 0

    def observe(self) -> ActiveAgents:
        obs = self._sim.as_dict(self._sim.observe(self.live))
        room = self._agents.shape[1]
        rows = {key: obs[key].reshape(-1, *obs[key].shape[2:]) for key in LEARNER_KEYS}
        seen = self._features(rows, np.repeat(self.shielded[self.live], room))
        slot, agent = np.divmod(seen.active, room)
        return ActiveAgents(self.live[slot], agent, seen)

    def choose(self, network: Network, active: ActiveAgents) -> Decision:
        logits, values = network.answers(active.seen.features)
        scores = active.seen.log_probabilities(logits)
        drawn = scores + self.rng.gumbel(size=scores.shape)
        choices = active.seen.for_everyone(drawn).reshape(len(self.live), self._agents.shape[1], -1)
        actions = np.zeros(self._agents.shape, np.int64)
        actions[self.live] = choices.argmax(axis=2)
        for episode, own in zip(self.live.tolist(), choices):
            if episode in self._shields:
                count = self.instances[episode].num_agents
                actions[episode, :count] = self._shields[episode].step(*self.state_of(episode), own[:count])
        return Decision(scores, drawn, values, actions)

    def _play(self, actions: IntArray) -> FloatArray:
        return self._sim.step_unseen(actions, self.live)

    def step(self, actions: IntArray) -> FloatArray:
        rewards = self._play(actions)
        self.lateness = np.maximum(_LATENESS_MEMORY * self.lateness - rewards, 0) * ~self.at_goal
        self.live = self.live[self._sim.state.episodes["status"][self.live] == RUNNING]
        return rewards

    def play_out(self, network: Network) -> dict[str, Array]:
        """Play the episodes to their ends, and return their statistics."""
        while len(self.live):
            self.step(self.choose(network, self.observe()).actions)
        return self._sim.episode_statistics(np.arange(len(self.instances)))
