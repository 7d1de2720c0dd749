"""The speed of the environments, with observations, under random actions."""

import json
import subprocess
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from evaluation.experiments import env_timing
from evaluation.experiments.env_timing import STEPS, rate
from ndmapf_env import BatchedEnv, Delay, InputError, Instance, InstanceSampler, parallel_env
from ndmapf_env.generators import maze_map, random_map
from ndmapf_env.model.grid import STEPS as DIRECTIONS
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.observation import COST_TO_GO
from ndmapf_env.sim.simulator import Source

_COPIES, _SHORT_EPISODE = 32, 128


def _parallel(source: Source, seconds: float, **options: Any) -> float:
    env = parallel_env(source, max_cycles=STEPS, stop_at_goals=False, **options)
    names = env.possible_agents
    table = np.random.default_rng(0).integers(0, 5, (STEPS, len(names)))
    return rate(env.reset, env.step, [dict(zip(names, row)) for row in table.tolist()], len(names), seconds)


def _batched(source: Source, copies: int, seconds: float, steps: int = STEPS) -> float:
    env = BatchedEnv(source, copies, max_cycles=steps, stop_at_goals=False)
    env.reset(seed=0)
    actions = list(np.random.default_rng(0).integers(0, 5, (steps, copies, env.num_agents)))
    return rate(lambda: None, env.step, actions, copies * env.num_agents, seconds)  # It resets itself.


def _lifelong(instance: Instance, seconds: float) -> tuple[float, float]:
    """Random actions hardly reach a goal, so here agents go down their costs-to-go. That is not timed."""
    rates = []
    for on_goal in ("stay", "next"):
        env = BatchedEnv(instance, _COPIES, max_cycles=STEPS, stop_at_goals=False, on_goal=on_goal)
        obs, actions = env.reset(seed=0)[0], []
        for _ in range(STEPS):
            costs, middle = obs["view"][:, :, COST_TO_GO], obs["view"].shape[-1] // 2
            actions.append(costs[..., middle + DIRECTIONS[:, 0], middle + DIRECTIONS[:, 1]].argmin(axis=-1))
            obs = env.step(actions[-1])[0]
        rates.append(rate(partial(env.reset, seed=0), env.step, actions, _COPIES * env.num_agents, seconds))
    return rates[0], rates[1]


def _pogema(python: FilePath) -> dict[str, float]:
    try:
        done = subprocess.run(
            [python, "-I", env_timing.__file__], capture_output=True, text=True, check=False
        )
    except OSError as error:
        raise InputError(f"{python}: cannot be run: {error.strerror}.") from None
    if done.returncode:
        raise InputError(f"{python} could not run POGEMA: {done.stderr.strip().splitlines()[-1:]}")
    return json.loads(done.stdout.splitlines()[-1])


def _new_map(maker: Callable[..., list[str]], seed: int) -> list[str]:
    return maker(20, 20, seed=seed)


def _line(name: str, value: float, rival: tuple[float, str] | None = None) -> str:
    return f"{name:44}{value:12,.0f}" + (f"{value / rival[0]:8.2f} x {rival[1]}" if rival else "")


def run(pogema_python: FilePath | None, seconds: float) -> Iterator[str]:
    """Lines of a table of agent-steps a second."""
    theirs = _pogema(pogema_python) if pogema_python else {}
    for name, value in theirs.items():
        yield _line(f"POGEMA, {name}", value)

    def against(rival: str) -> tuple[float, str] | None:
        return (theirs[rival], f"POGEMA {rival}") if theirs else None

    sampler = InstanceSampler(random_map(32, 32, 0.2), 32, Delay(0.2))
    instance, flat = sampler(0), {"observation": "flat", "infos": "flat"}
    yield _line("PettingZoo env", _parallel(instance, seconds), against("pettingzoo"))
    yield _line("PettingZoo env, flat", _parallel(instance, seconds, **flat), against("pettingzoo"))
    yield _line("batched, 32 copies", _batched(instance, _COPIES, seconds), against("native"))
    yield _line("batched, new starts and goals", _batched(sampler, _COPIES, seconds), against("native"))
    staying, lifelong = _lifelong(instance, seconds)
    yield _line("batched, lifelong goals", lifelong, (staying, "goals that stay"))
    for name, maker, agents in (("random map", random_map, 32), ("maze", maze_map, 8)):
        changing = InstanceSampler(partial(_new_map, maker), agents, Delay(0.2))
        fixed = _batched(changing(0), _COPIES, seconds, _SHORT_EPISODE)
        value = _batched(changing, _COPIES, seconds, _SHORT_EPISODE)
        yield _line(f"batched, a new 20x20 {name}, {agents} agents", value, (fixed, "a fixed instance"))
    for agents in (10, 100, 1000):
        instance = InstanceSampler(random_map(64, 64, 0.2), agents, Delay(0.2))(0)
        yield _line(f"64x64, {agents} agents, PettingZoo", _parallel(instance, seconds))
        yield _line(f"64x64, {agents} agents, batched", _batched(instance, 1000 // agents, seconds))
