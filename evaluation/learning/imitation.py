"""Demonstrations: what a planner saw and did, as arrays."""

from typing import Any

import numpy as np

from evaluation.progress import progress_bar
from ndmapf_env import InputError, parallel_env
from ndmapf_env.arrays import Array
from ndmapf_env.checks import check_int
from ndmapf_env.protocol import Agent, begin_episode, make_plan, stacked
from ndmapf_env.sim.observation import KEYS
from ndmapf_env.sim.simulator import Source
from planners import PlanningFailed


def demonstrations(
    agent: Agent, task: Source, episodes: int = 100, *, seed: int = 0, **options: Any
) -> dict[str, Array]:
    """Record what a method observes and does, for imitation learning.

    Args:
        agent: The method to record: any object with `act(obs)`. An episode that it fails to plan has no rows.
        task: The source of the episodes: an instance, the name of a preset, or a sampler.
        episodes: The number of episodes to play.
        seed: The seed of the first episode. Episode i has the seed `seed + i`.
        **options: Options of the env, as for `parallel_env`.

    Returns:
        A dict of arrays with one row for each agent and step. It has the keys of the observation, and
        `action`, `reward` and `episode`.

    Raises:
        InputError: If the method could not plan any episode.
    """
    env = parallel_env(task, **options)
    planned = None
    steps: list[dict[str, Array]] = []
    with progress_bar("demonstrating", check_int(episodes, "episodes", 1)) as advance:
        for episode in range(episodes):
            advance(1)
            obs, _ = env.reset(seed=seed + episode)
            if env.instance is not planned:
                try:
                    make_plan(agent, env.instance, env.on_goal)
                except PlanningFailed:
                    continue
            planned = env.instance
            begin_episode(agent, seed + episode)
            while env.agents:
                step = stacked(obs, KEYS)
                actions = agent.act(obs)
                obs, rewards, *_ = env.step(actions)
                chosen = np.array([actions.get(name, 0) for name in obs])
                step["action"] = chosen * step["action_mask"][np.arange(len(obs)), chosen]  # what it came to
                steps.append(
                    step | {"reward": np.array(list(rewards.values())), "episode": np.full(len(obs), episode)}
                )
    if not steps:
        raise InputError(f"{type(agent).__name__} could not plan any of the {episodes} episodes.")
    return {key: np.concatenate([step[key] for step in steps]) for key in steps[0]}
