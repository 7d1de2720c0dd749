"""Imitation of LaCAM: behaviour cloning, and DAgger (Ross, Gordon and Bagnell, 2011).

Unlike DAgger as published, the expert labels only the states in which the network is stuck, and it plays a
few steps from each.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from evaluation.learning.generalist.model import Network
from evaluation.learning.generalist.rollout_env import BlockingRolloutEnv
from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from planners import PlanningFailed
from planners.local.egocentric import ACTIONS, SHIELDED
from planners.team.labels import expert_lacam

_PATIENCE = 100_000  # of the expert, which so skips the few instances that would take seconds
_STUCK = 6.0  # the lateness from which an agent counts as stuck
_STEPS_BETWEEN_LOOKS = 12
_BATCH = 2048


class Demonstrations(NamedTuple):
    features: FloatArray  # (decision, feature)
    allowed: BoolArray  # (decision, action)
    actions: IntArray  # (decision,)


def demonstrated(instances: Sequence[Instance], steps: int, rng: Generator) -> list[Demonstrations]:
    """Return what the expert does in the first steps of each instance that it can plan."""
    planned = []
    for instance in instances:
        expert = expert_lacam(instance.num_agents)
        expert.patience = _PATIENCE
        with suppress(PlanningFailed):
            expert.plan(instance)
            planned.append((instance, expert))
    if not planned:
        return []
    rollout_env = BlockingRolloutEnv([instance for instance, _ in planned], steps, rng)
    demonstrations = []
    controllers = [expert.controller(rollout_env.new_seed()) for _, expert in planned]
    while len(rollout_env.live):
        active = rollout_env.observe()
        actions = np.zeros(rollout_env.lateness.shape, np.int64)
        for episode in rollout_env.live.tolist():
            own = controllers[episode].step(*rollout_env.state_of(episode))
            actions[episode, : len(own)] = own
        seen = active.seen
        labels = active.turned(actions)
        is_kept = (seen.allowed.sum(axis=1) > 1) & seen.allowed[np.arange(len(labels)), labels]
        # The same demonstrations serve with a shield and without.
        seen.features[:, SHIELDED.feature] = SHIELDED.value * rng.integers(2, size=len(labels))
        demonstrations.append(Demonstrations(seen.features[is_kept], seen.allowed[is_kept], labels[is_kept]))
        rollout_env.step(actions)
    return demonstrations


def stuck_states(
    network: Network, instances: Sequence[Instance], steps: int, rng: Generator
) -> list[Instance]:
    """Return instances that begin where the network has let some agent fall far behind."""
    rollout_env = BlockingRolloutEnv(instances, steps, rng)
    found = []
    for time in range(1, steps):
        if len(rollout_env.live):
            rollout_env.step(rollout_env.choose(network, rollout_env.observe()).actions)
        if time % _STEPS_BETWEEN_LOOKS:
            continue
        for episode in rollout_env.live.tolist():
            vertices, _ = rollout_env.state_of(episode)
            instance = instances[episode]
            # An agent in transit counts as on its origin.
            are_apart = len(np.unique(vertices)) == len(vertices)
            if are_apart and rollout_env.lateness[episode].max() >= _STUCK:
                found.append(Instance.unchecked(instance.graph, vertices, instance.goal_indices, "stuck", ""))
    return found


def imitate(
    network: Network, optimizer: torch.optim.Optimizer, demonstrations: Sequence[Demonstrations]
) -> int:
    """Raise the likelihood of the expert's actions, in two passes. Return the number of decisions."""
    if not sum(len(part.actions) for part in demonstrations):
        return 0
    features, allowed, actions = (torch.from_numpy(np.concatenate(column)) for column in zip(*demonstrations))
    for _ in range(2):
        for batch in torch.randperm(len(actions)).chunk(len(actions) // _BATCH + 1):
            logits = network(features[batch])[:, :ACTIONS].masked_fill(~allowed[batch], -torch.inf)
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(logits, actions[batch]).backward()
            optimizer.step()
    return len(actions)
