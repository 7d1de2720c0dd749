"""Rollouts for PPO, in which an agent is judged by what it does to its neighbours too.

On its own reward alone, an agent that is home would never make way. So an agent's advantage is the sum of its
neighbours' (after Qu, Wierman and Li, 2020). Late agents weigh most, for an episode is won by its last agent.
"""

from typing import NamedTuple

import numpy as np
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from scipy.special import logsumexp

from evaluation.learning.generalist.arena import Arena, Choice, Glimpse
from evaluation.learning.generalist.model import Network
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from ndmapf_env.jit import kernel

_DISCOUNT, _TRACE = 0.985, 0.9  # The critic cannot see the others' goals, so it is not trusted for long.
_VALUE_UNIT = 8.0  # steps; it keeps the critic's loss from swamping the actor's in the layers that they share
_NEARNESS = np.array([1, 1, 1, 0.6, 0.3])  # what a neighbour counts, by its distance
_WEIGHT_OF_LATENESS, _MOST_WEIGHT = 0.12, 4.0
_BATCH = 4096


class _Aims(NamedTuple):
    least_weight: float  # of an agent that is not late
    leaving: float  # steps, for leaving the goal


# Alone, the hard part is to get everyone home. A shield sees to most of that, and the cost matters more.
_ALONE, _UNDER_A_SHIELD = _Aims(0.25, 0.0), _Aims(0.5, 3.0)


class _Decisions(NamedTuple):
    time: IntArray
    episode: IntArray
    agent: IntArray
    features: FloatArray
    allowed: BoolArray
    action: IntArray
    log_probability: FloatArray


class _Course(NamedTuple):
    """Each is (time, episode, agent). An agent that rests has the value 0."""

    values: FloatArray
    rewards: FloatArray
    weights: FloatArray
    vertices: IntArray


def _decisions(time: int, glimpse: Glimpse, choice: Choice) -> _Decisions:
    """Each agent's first choice; and if a shield overruled it, its choice among what was then left."""
    seen, everyone, taken = glimpse.seen, np.arange(len(glimpse.agent)), glimpse.turned(choice.actions)
    first = choice.drawn.argmax(axis=1)
    left = seen.allowed & (choice.drawn <= choice.drawn[everyone, taken][:, None])
    overruled = np.flatnonzero((taken != first) & left[everyone, taken] & (left.sum(axis=1) > 1))
    log_left = logsumexp(choice.scores[overruled], axis=1, b=left[overruled]) if len(overruled) else 0.0
    rows, actions = np.append(everyone, overruled), np.append(first, taken[overruled])
    return _Decisions(
        np.full(len(rows), time),
        glimpse.episode[rows],
        glimpse.agent[rows],
        seen.features[rows] if len(overruled) else seen.features,
        np.concatenate([seen.allowed, left[overruled]]),
        actions,
        np.append(choice.scores[everyone, first], choice.scores[overruled, taken[overruled]] - log_left),
    )


def _play(network: Network, arena: Arena, steps: int) -> tuple[_Decisions, _Course]:
    """The arena must last a step longer, so that the critic can judge where the last step leads."""
    shape, decisions = (steps + 1, *arena.lateness.shape), []
    course = _Course(np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int32))
    least_weight, leaving = np.where(arena.shielded[:, None], _UNDER_A_SHIELD, _ALONE).T[..., None]
    for time in range(steps + 1):
        if not len(arena.live):
            break
        glimpse, was_home = arena.look(), arena.home
        choice = arena.choose(network, glimpse)
        course.values[time, glimpse.episode, glimpse.agent] = _VALUE_UNIT * choice.values
        if time < steps:
            decisions.append(_decisions(time, glimpse, choice))
            course.vertices[time] = arena.vertices
            course.weights[time] = np.minimum(
                least_weight + _WEIGHT_OF_LATENESS * arena.lateness, _MOST_WEIGHT
            )
            course.rewards[time] = arena.step(choice.actions) - leaving * (was_home & ~arena.home)
    return _Decisions(*map(np.concatenate, zip(*decisions))), course


def _own_advantages(course: _Course) -> FloatArray:
    """Generalised advantage estimation. It covers resting agents too, or else avoiding them would pay."""
    advantages = np.zeros(course.values.shape)
    for time in reversed(range(len(advantages) - 1)):
        onward = course.values[time + 1] + _TRACE * advantages[time + 1]
        advantages[time] = course.rewards[time] + _DISCOUNT * onward - course.values[time]
    return advantages


@kernel
def _share(own: FloatArray, weights: FloatArray, cells: IntArray, shared: FloatArray) -> None:
    """For one episode. It divides by the largest weight, so that jams do not drown out all else."""
    for time in range(len(own)):
        for agent in range(own.shape[1]):
            total, largest = 0.0, 1e-9
            for other in range(own.shape[1]):
                down = cells[time, agent, 0] - cells[time, other, 0]
                right = cells[time, agent, 1] - cells[time, other, 1]
                if abs(down) + abs(right) < len(_NEARNESS):
                    weight = _NEARNESS[abs(down) + abs(right)] * weights[time, other]
                    total, largest = total + weight * own[time, other], max(largest, weight)
            shared[time, agent] = total / largest


def _shared_advantages(arena: Arena, course: _Course, own: FloatArray) -> FloatArray:
    shared = np.zeros(own.shape)
    for episode, instance in enumerate(arena.instances):
        team = np.s_[:, episode, : instance.num_agents]
        cells = instance.graph.cells[course.vertices[team]]  # type: ignore[attr-defined]
        _share(own[team], course.weights[team], cells, shared[team])
    return shared


def practise(model: MaskablePPO, network: Network, arena: Arena, steps: int) -> int:
    """Play the arena's episodes, and let PPO make one pass over them. Returns the number of decisions."""
    decisions, course = _play(network, arena, steps)
    own, at = _own_advantages(course), (decisions.time, decisions.episode, decisions.agent)
    count = len(decisions.action)
    columns = {
        "observations": decisions.features,
        "action_masks": decisions.allowed,
        "actions": decisions.action,
        "log_probs": decisions.log_probability,
        "advantages": _shared_advantages(arena, course, own)[at],
        "values": course.values[at] / _VALUE_UNIT,
        "returns": (course.values[at] + own[at]) / _VALUE_UNIT,
    }
    buffer = MaskableRolloutBuffer(1, model.observation_space, model.action_space, model.device)
    vars(buffer).update(
        {name: column.astype(np.float32, copy=False)[:, None] for name, column in columns.items()}
    )
    buffer.buffer_size, buffer.full = count, True
    model.rollout_buffer, model.batch_size = buffer, -(-count // max(round(count / _BATCH), 1))
    if count > 1:  # PPO divides the advantages by their spread.
        model.train()
    return count
