"""Rollouts and updates for PPO (Schulman et al., 2017), with advantages that are shared among neighbours.

On its own reward alone, an agent at its goal would never make way. So, unlike in plain PPO, an agent's
advantage is a weighted sum of its neighbours' advantages (after Qu, Wierman and Li, 2020). Late agents weigh
most, because an episode succeeds only when its last agent arrives.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from scipy.special import logsumexp

from evaluation.learning.generalist.model import Network
from evaluation.learning.rounds.rollout_env import ActiveAgents, AdvantageSettings, Decision, RolloutEnv
from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.compiled.jit import kernel

_VALUE_UNIT = 8.0  # steps; it keeps the critic's loss from swamping the actor's in the layers that they share
_NEARNESS = np.array([1, 1, 1, 0.6, 0.3])  # what a neighbour counts, by its distance
_BATCH = 4096


class _Decisions(NamedTuple):
    time: int
    episode: IntArray
    agent: IntArray
    features: FloatArray
    allowed: BoolArray
    action: IntArray
    log_probability: FloatArray


class _Trajectories(NamedTuple):
    """The data of a rollout, each as (time, episode, agent). An inactive agent has the value 0."""

    values: FloatArray
    rewards: FloatArray
    weights: FloatArray
    vertices: IntArray


def _decisions(time: int, active: ActiveAgents, choice: Decision) -> _Decisions:
    """Return each agent's first choice; and if a shield overruled it, its choice among what was then left."""
    seen = active.seen
    everyone = np.arange(len(active.agent))
    taken = active.turned(choice.actions)
    first = choice.drawn.argmax(axis=1)
    left = seen.allowed & (choice.drawn <= choice.drawn[everyone, taken][:, None])
    overruled = np.flatnonzero((taken != first) & left[everyone, taken] & (left.sum(axis=1) > 1))
    log_left = logsumexp(choice.scores[overruled], axis=1, b=left[overruled]) if len(overruled) else 0.0
    rows = np.append(everyone, overruled)
    actions = np.append(first, taken[overruled])
    return _Decisions(
        time,
        active.episode[rows],
        active.agent[rows],
        seen.features[rows] if len(overruled) else seen.features,
        np.concatenate([seen.allowed, left[overruled]]),
        actions,
        np.append(choice.scores[everyone, first], choice.scores[overruled, taken[overruled]] - log_left),
    )


def _thinned(decisions: _Decisions, rollout_env: RolloutEnv) -> _Decisions:
    if rollout_env.forced_share == 1:
        return decisions
    is_a_choice = decisions.allowed.sum(axis=1) > 1
    kept = np.flatnonzero(is_a_choice | (rollout_env.rng.random(len(is_a_choice)) < rollout_env.forced_share))
    time, *columns = decisions
    return _Decisions(time, *(column[kept] for column in columns))


def _play(network: Network, rollout_env: RolloutEnv) -> tuple[list[_Decisions], _Trajectories]:
    """Play a rollout. The env's last step is not played, and only gives the value to bootstrap from."""
    steps = rollout_env.steps - 1
    shape = (steps + 1, *rollout_env.lateness.shape)
    decisions = []
    trajectories = _Trajectories(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int32))
    least_weight, leaving = np.where(
        rollout_env.shielded[:, None], rollout_env.under_a_shield, rollout_env.alone
    ).T[..., None]
    for time in range(steps + 1):
        if not len(rollout_env.live):
            break
        active = rollout_env.observe()
        was_at_goal = rollout_env.at_goal
        choice = rollout_env.choose(network, active)
        trajectories.values[time, active.episode, active.agent] = _VALUE_UNIT * choice.values
        if time < steps:
            decisions.append(_thinned(_decisions(time, active, choice), rollout_env))
            trajectories.vertices[time] = rollout_env.vertices
            trajectories.weights[time] = np.minimum(
                least_weight + rollout_env.advantage_settings.weight_of_lateness * rollout_env.lateness,
                rollout_env.advantage_settings.most_weight,
            )
            trajectories.rewards[time] = rollout_env.step(choice.actions) - leaving * (
                was_at_goal & ~rollout_env.at_goal
            )
    return decisions, trajectories


def _own_advantages(trajectories: _Trajectories, advantage_settings: AdvantageSettings) -> FloatArray:
    """Return each agent's generalised advantage estimate (GAE).

    It covers inactive agents too, or else avoiding them would pay.
    """
    advantages = np.zeros(trajectories.values.shape)
    for time in reversed(range(len(advantages) - 1)):
        onward = trajectories.values[time + 1] + advantage_settings.gae_lambda * advantages[time + 1]
        advantages[time] = (
            trajectories.rewards[time] + advantage_settings.gamma * onward - trajectories.values[time]
        )
    return advantages


@kernel
def _share(own: FloatArray, weights: FloatArray, cells: IntArray, shared: FloatArray) -> None:
    """Share the advantages among neighbours in one episode.

    It divides by the largest weight, so that jams do not dominate.
    """
    for time in range(len(own)):
        for agent in range(own.shape[1]):
            total, largest = 0.0, 1e-9
            for other in range(own.shape[1]):
                down = cells[time, agent, 0] - cells[time, other, 0]
                right = cells[time, agent, 1] - cells[time, other, 1]
                if abs(down) + abs(right) < len(_NEARNESS):
                    weight = _NEARNESS[abs(down) + abs(right)] * weights[time, other]
                    total += weight * own[time, other]
                    largest = max(largest, weight)
            shared[time, agent] = total / largest


def _shared_advantages(rollout_env: RolloutEnv, trajectories: _Trajectories, own: FloatArray) -> FloatArray:
    shared = np.zeros(own.shape)
    for episode, instance in enumerate(rollout_env.instances):
        team = np.s_[:, episode, : instance.num_agents]
        cells = instance.graph.cells[trajectories.vertices[team]]  # type: ignore[attr-defined]
        _share(own[team], trajectories.weights[team], cells, shared[team])
    return shared


def _rollout(network: Network, rollout_env: RolloutEnv) -> dict[str, list[Array]]:
    """Return the columns of PPO's buffer, each in pieces."""
    steps, trajectories = _play(network, rollout_env)
    own = _own_advantages(trajectories, rollout_env.advantage_settings)
    shared = _shared_advantages(rollout_env, trajectories, own)
    places = [(decisions.time, decisions.episode, decisions.agent) for decisions in steps]
    return {
        "begins_a_team": [np.diff(decisions.episode, prepend=-1) != 0 for decisions in steps],
        "observations": [decisions.features for decisions in steps],
        "action_masks": [decisions.allowed for decisions in steps],
        "actions": [decisions.action for decisions in steps],
        "log_probs": [decisions.log_probability for decisions in steps],
        "advantages": [shared[at] for at in places],
        "values": [trajectories.values[at] / _VALUE_UNIT for at in places],
        "returns": [(trajectories.values[at] + own[at]) / _VALUE_UNIT for at in places],
    }


class _BufferOfTeams(MaskableRolloutBuffer):
    """Shuffles whole teams, so that gradients flow through their messages."""

    teams: IntArray  # (decision,): a number for its episode and step

    def get(self, batch_size: int | None = None) -> Any:
        next(super().get(1))  # That flattens the arrays.
        places = np.random.permutation(self.teams[-1] + 1)[self.teams]
        rows = places.argsort(kind="stable")
        ends = places[rows].searchsorted(places[rows[batch_size::batch_size]])
        return (self._get_samples(batch) for batch in np.split(rows, ends) if len(batch) > 1)


def ppo_update(model: MaskablePPO, network: Network, rollout_envs: Sequence[RolloutEnv]) -> int:
    """Play the envs' episodes, and let PPO make one pass over them. Return the number of decisions."""
    rollouts = [_rollout(network, rollout_env) for rollout_env in rollout_envs]
    kind = _BufferOfTeams if rollout_envs[0].keeps_teams_together else MaskableRolloutBuffer
    buffer: Any = kind(1, model.observation_space, model.action_space, model.device)
    buffer.teams = np.concatenate(
        [piece for rollout in rollouts for piece in rollout.pop("begins_a_team")]
    ).cumsum()
    for name in rollouts[0]:
        pieces = [piece for rollout in rollouts for piece in rollout[name]]
        setattr(buffer, name, np.concatenate(pieces, dtype=np.float32)[:, None])
    count = len(buffer.actions)
    buffer.buffer_size = count
    buffer.full = True
    model.rollout_buffer = buffer
    model.batch_size = math.ceil(count / max(round(count / _BATCH), 1))
    if count > 1:  # PPO divides the advantages by their spread.
        model.train()
    return count
