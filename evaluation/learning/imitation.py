"""Demonstrations: what a method saw and did, as arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from evaluation.comparison import checked_method
from evaluation.progress import progress_bar
from evaluation.running.methods import Method
from ndmapf_env import InputError, parallel_env
from ndmapf_env.arrays import Array
from ndmapf_env.checks import check_choice, check_int
from ndmapf_env.envs.parallel import PathFindingEnv
from ndmapf_env.model.graph import WAIT
from ndmapf_env.protocol import begin_episode, make_plan, playing_on, stacked
from ndmapf_env.sim.forms import FORMS, in_form
from ndmapf_env.sim.simulator import Source
from planners import PlanningFailed


def _recorded(obs: dict[str, Any], form: str) -> dict[str, Array]:
    """Return the observations as they are stored, with a row for each agent."""
    seen = stacked(obs, list(next(iter(obs.values()))))
    if form == "dict":
        return seen
    vectors = in_form("flat" if form == "masked" else form, seen)
    return {"observation": vectors, "action_mask": seen["action_mask"]}


def _steps(agent: Any, env: PathFindingEnv, obs: dict[str, Any], form: str) -> Iterator[dict[str, Array]]:
    """Play an episode that has been reset, and yield the rows of each step."""
    seen = _recorded(obs, form)
    count = len(obs)
    while env.agents:
        [before] = env.snapshots()
        obs, rewards, terminations, truncations, _ = env.step(agent.act(obs))
        [after] = env.snapshots()
        following = _recorded(obs, form)
        yield {
            "agent": np.arange(count, dtype=np.int32)[:, None],
            **seen,
            "action": np.where(before.elapsed > 0, WAIT, after.begun).astype(np.int64),
            "reward": np.array(list(rewards.values())),
            "terminated": np.array(list(terminations.values())),
            "truncated": np.array(list(truncations.values())),
            **{f"next_{key}": rows for key, rows in following.items() if key != "agent"},
        }
        seen = following


def demonstrations(
    agent: Any, task: Source, episodes: int = 100, *, seed: int = 0, **options: Any
) -> dict[str, Array]:
    """Record what a method observes and does, for imitation learning and offline RL.

    Args:
        agent: The method to record, in any form that `compare` takes. An episode that it fails to plan has no
            rows.
        task: The source of the episodes: an instance, the name of a preset, or a sampler.
        episodes: The number of episodes to play.
        seed: The seed of the first episode. Episode i has the seed `seed + i`.
        **options: Options of the env, as for `parallel_env`. `observation` sets the form that is recorded.
            The method itself always gets the form "dict".

    Returns:
        A dict of arrays with one row for each agent and step. The observation is under its own keys in the
        form "dict", and otherwise under `observation` and `action_mask`. The same keys with `next_` in front
        hold the next observation. The others are `action`, `reward`, `terminated`, `truncated`, `agent` and
        `episode`. The action is the one that the env began: it is 0 in transit and for a move into a wall.

    Raises:
        InputError: If the method could not plan any episode.
    """
    form = check_choice(options.pop("observation", "dict"), "observation form", FORMS)
    env = parallel_env(task, **options)
    method = checked_method("the demonstrator", agent)
    player = method.build() if isinstance(method, Method) else method
    planned = None
    steps: list[dict[str, Array]] = []
    with progress_bar("demonstrating", check_int(episodes, "episodes", 1)) as advance:
        for episode in range(episodes):
            advance(1)
            obs, _ = env.reset(seed=seed + episode)
            if env.instance is not planned:
                try:
                    make_plan(player, env.instance, env.on_goal)
                except PlanningFailed:
                    planned = None
                    continue
            planned = env.instance
            begin_episode(player, seed + episode)
            number = {"episode": np.full(len(obs), episode)}
            with playing_on(env.instance):
                steps += [step | number for step in _steps(player, env, obs, form)]
    if not steps:
        raise InputError(f"{type(player).__name__} could not plan any of the {episodes} episodes.")
    return {key: np.concatenate([step[key] for step in steps]) for key in steps[0]}
