"""Demonstrations: what a method saw and did, as arrays."""

import copy
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from evaluation.comparison import checked_method
from evaluation.progress import progress_bar
from evaluation.running.claims import as_stated, longer_limits
from evaluation.running.play import agent_of, borrowed_generators, steps_of
from ndmapf_env import InputError, parallel_env
from ndmapf_env.arrays import Array
from ndmapf_env.checks import check_choice, check_int
from ndmapf_env.draws import checked_seed
from ndmapf_env.envs.parallel import PathFindingEnv
from ndmapf_env.protocol import make_plan, stacked
from ndmapf_env.sim.forms import FORMS, in_form
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.simulator import Source
from planners import PlanningFailed
from planners.solution import Guarantees


def _recorded(obs: dict[str, Any], form: str) -> dict[str, Array]:
    """Return the observations as they are stored, with a row for each agent."""
    seen = stacked(obs, list(next(iter(obs.values()))))
    if form == "dict":
        return seen
    vectors = in_form("flat" if form == "masked" else form, seen)
    return {"observation": vectors, "action_mask": seen["action_mask"]}


def _rows(agent: Any, env: PathFindingEnv, obs: Any, seed: int, form: str) -> Iterator[dict[str, Array]]:
    """Play an episode that has been reset, and yield the rows of each step."""
    seen = _recorded(obs, form)
    numbers = {name: number for number, name in enumerate(obs)}
    agents = np.arange(len(obs), dtype=np.int32)
    for step in steps_of(agent, env, obs, seed):
        obs, rewards, terminations, truncations, _ = step.returned
        following = _recorded(obs, form)
        if len(obs) < len(agents):  # Some vanished in the step before.
            stays = np.isin(agents, [numbers[name] for name in obs])
            agents, seen = agents[stays], {key: rows[stays] for key, rows in seen.items()}
        yield {
            "agent": agents[:, None],
            **seen,
            "action": step.actions[agents].astype(np.int64),
            "reward": np.array(list(rewards.values())),
            "terminated": np.array(list(terminations.values())),
            "truncated": np.array(list(truncations.values())),
            **{f"next_{key}": rows for key, rows in following.items() if key != "agent"},
        }
        seen = following


def _longer_limits(found: Any, env: PathFindingEnv, options: dict[str, Any]) -> list[int]:
    if not (isinstance(found, Guarantees) and env.has_default_limit and env.instance.actual is None):
        return []
    rules = asdict(Options.of(options, env.instance)) | {"max_cycles": env.max_cycles}
    return longer_limits(as_stated(found), rules)


def demonstrations(
    agent: Any, task: Source, episodes: int = 100, *, seed: int = 0, **options: Any
) -> dict[str, Array]:
    """Record what a method observes and does, for imitation learning and offline RL.

    The method is seeded, told and reset as in `compare`, so the same call gives the same rows.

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
        `episode`. The action is the one that the env began: it is 0 in transit and for a masked move.

    Raises:
        InputError: If the method could not plan any episode.
    """
    form = check_choice(options.pop("observation", "dict"), "observation form", FORMS)
    env = parallel_env(task, **options)
    method = checked_method("the demonstrator", agent)
    seeds = range(first := checked_seed(seed), first + check_int(episodes, "episodes", 1))
    planned = None
    steps: list[dict[str, Array]] = []
    with borrowed_generators(), progress_bar("demonstrating", len(seeds)) as advance:
        for episode, seed in enumerate(seeds):
            advance(1)
            obs, _ = env.reset(seed=seed)
            if env.instance is not planned:
                planned = None
                player = agent_of(method, seed)
                try:
                    found = make_plan(player, copy.deepcopy(env.instance), env.on_goal)
                except PlanningFailed:
                    continue
                planned = env.instance
            played = list(_rows(player, env, obs, seed, form))
            for limit in _longer_limits(found, env, options):
                if not played[-1]["truncated"].any():
                    break
                longer = parallel_env(env.instance, **dict[str, Any](options, max_cycles=limit))
                played = list(_rows(player, longer, longer.reset(seed=seed)[0], seed, form))
            steps += [rows | {"episode": np.full(len(rows["action"]), episode)} for rows in played]
    if not steps:
        raise InputError(f"{type(player).__name__} could not plan any of the {episodes} episodes.")
    return {key: np.concatenate([step[key] for step in steps]) for key in steps[0]}
