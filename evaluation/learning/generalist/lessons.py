"""Learning from LaCAM: from the start of episodes, and from the states in which the network gets stuck."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator

from evaluation.learning.generalist.arena import BlockedArena
from evaluation.learning.generalist.model import Network
from ndmapf_env import Instance
from ndmapf_env.arrays import BoolArray, FloatArray, IntArray
from planners import LaCAM, PlanningFailed
from planners.local.surroundings import ACTIONS, SHIELDED

_ITERATIONS = 4  # for each agent. A more polished plan makes room for agents that are still out of sight.
_STUCK = 6.0  # the lateness from which an agent counts as stuck
_STEPS_BETWEEN_LOOKS = 12
_BATCH = 2048


class _Teacher(LaCAM):
    patience = 100_000  # It skips the few instances that would take seconds.


class Lessons(NamedTuple):
    features: FloatArray  # (decision, feature)
    allowed: BoolArray  # (decision, action)
    actions: IntArray  # (decision,)


def demonstrated(instances: Sequence[Instance], steps: int, rng: Generator) -> list[Lessons]:
    """What the teacher does in the first steps of each instance that it can plan."""
    planned = []
    for instance in instances:
        teacher = _Teacher(iterations=_ITERATIONS * instance.num_agents)
        with suppress(PlanningFailed):
            teacher.plan(instance)
            planned.append((instance, teacher))
    if not planned:
        return []
    arena = BlockedArena([instance for instance, _ in planned], steps, rng)
    lessons = []
    controllers = [teacher.controller(arena.new_seed()) for _, teacher in planned]
    while len(arena.live):
        awake = arena.look()
        actions = np.zeros(arena.lateness.shape, np.int64)
        for episode in arena.live.tolist():
            own = controllers[episode].step(*arena.state_of(episode))
            actions[episode, : len(own)] = own
        seen = awake.seen
        taught = awake.turned(actions)
        is_a_lesson = (seen.allowed.sum(axis=1) > 1) & seen.allowed[np.arange(len(taught)), taught]
        # The same lessons serve with a shield and without.
        seen.features[:, SHIELDED.feature] = SHIELDED.value * rng.integers(2, size=len(taught))
        lessons.append(Lessons(seen.features[is_a_lesson], seen.allowed[is_a_lesson], taught[is_a_lesson]))
        arena.step(actions)
    return lessons


def stuck_states(
    network: Network, instances: Sequence[Instance], steps: int, rng: Generator
) -> list[Instance]:
    """Instances that begin where the network has let some agent fall far behind."""
    arena = BlockedArena(instances, steps, rng)
    found = []
    for time in range(1, steps):
        if len(arena.live):
            arena.step(arena.choose(network, arena.look()).actions)
        if time % _STEPS_BETWEEN_LOOKS:
            continue
        for episode in arena.live.tolist():
            vertices, _ = arena.state_of(episode)
            instance = instances[episode]
            are_apart = len(np.unique(vertices)) == len(vertices)  # One in transit counts as on its origin.
            if are_apart and arena.lateness[episode].max() >= _STUCK:
                found.append(Instance.unchecked(instance.graph, vertices, instance.goal_indices, "stuck", ""))
    return found


def imitate(network: Network, optimizer: torch.optim.Optimizer, lessons: Sequence[Lessons]) -> int:
    """Raise the likelihood of the teacher's actions, in two passes. Returns the number of decisions."""
    if not sum(len(part.actions) for part in lessons):
        return 0
    features, allowed, actions = (torch.from_numpy(np.concatenate(column)) for column in zip(*lessons))
    for _ in range(2):
        for batch in torch.randperm(len(actions)).chunk(len(actions) // _BATCH + 1):
            logits = network(features[batch])[:, :ACTIONS].masked_fill(~allowed[batch], -torch.inf)
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(logits, actions[batch]).backward()
            optimizer.step()
    return len(actions)
