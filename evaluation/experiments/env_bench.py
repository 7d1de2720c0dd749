"""The speed of the environments, with observations, under random actions."""

import json
import subprocess
from collections.abc import Iterator

import numpy as np

from evaluation.experiments import env_timing
from evaluation.experiments.env_timing import STEPS, rate
from ndmapf_env import BatchedEnv, Delay, InputError, InstanceSampler, parallel_env
from ndmapf_env.generators import random_map
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.simulator import Source


def _parallel(source: Source, seconds: float) -> float:
    env = parallel_env(source, max_cycles=STEPS, stop_at_goals=False)
    names = env.possible_agents
    actions = [
        dict(zip(names, row)) for row in np.random.default_rng(0).integers(0, 5, (STEPS, len(names))).tolist()
    ]
    return rate(env.reset, env.step, actions, len(names), seconds)


def _batched(source: Source, copies: int, seconds: float) -> float:
    env = BatchedEnv(source, copies, max_cycles=STEPS, stop_at_goals=False)
    env.reset(seed=0)
    actions = list(np.random.default_rng(0).integers(0, 5, (STEPS, copies, env.num_agents)))
    return rate(lambda: None, env.step, actions, copies * env.num_agents, seconds)  # It resets itself.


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


def run(pogema_python: FilePath | None, seconds: float) -> Iterator[str]:
    """Lines of a table of agent-steps a second."""
    theirs = _pogema(pogema_python) if pogema_python else {}
    for name, value in theirs.items():
        yield f"{'POGEMA, ' + name:44}{value:12,.0f}"
    sampler = InstanceSampler(random_map(32, 32, 0.2), 32, Delay(0.2))
    for name, rival, value in (
        ("PettingZoo env", "pettingzoo", _parallel(sampler(0), seconds)),
        ("batched, 32 copies", "native", _batched(sampler(0), 32, seconds)),
        ("batched, new starts and goals at each reset", "native", _batched(sampler, 32, seconds)),
    ):
        yield f"{name:44}{value:12,.0f}" + (
            f"{value / theirs[rival]:7.1f} x POGEMA {rival}" if theirs else ""
        )
    for agents in (10, 100, 1000):
        instance = InstanceSampler(random_map(64, 64, 0.2), agents, Delay(0.2))(0)
        yield f"{f'64x64, {agents} agents, PettingZoo':44}{_parallel(instance, seconds):12,.0f}"
        yield f"{f'64x64, {agents} agents, batched':44}{_batched(instance, 1000 // agents, seconds):12,.0f}"
