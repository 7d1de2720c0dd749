"""The speed of the environments, with observations, under random actions."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from evaluation.reproduce.bench import env_timing
from evaluation.reproduce.bench.env_timing import POGEMA_FORMS, STEPS, Round, round_of
from ndmapf_env import BatchedEnv, Delay, InputError, Instance, InstanceSampler, Pause, parallel_env
from ndmapf_env.generators import maze_map, random_map
from ndmapf_env.model.grid import STEPS as DIRECTIONS
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.observation import COST_TO_GO
from ndmapf_env.sim.simulator import Source

_COPIES = 32
_SHORT_EPISODE = 128
_LEAST_TURNS = 3
_BYTES: dict[str, Any] = {"observation": "bytes", "copy": False}


def _parallel(source: Source, **options: Any) -> Round:
    env = parallel_env(source, max_cycles=STEPS, stop_at_goals=False, **options)
    names = env.possible_agents
    table = np.random.default_rng(0).integers(0, 5, (STEPS, len(names)))
    return round_of(env.reset, env.step, [dict(zip(names, row)) for row in table.tolist()], len(names))


def _batched(source: Source, copies: int = _COPIES, steps: int = STEPS, **options: Any) -> Round:
    env = BatchedEnv(source, copies, max_cycles=steps, stop_at_goals=False, **options)
    env.reset(seed=0)
    actions = list(np.random.default_rng(0).integers(0, 5, (steps, copies, env.num_agents)))
    return round_of(lambda: None, env.step, actions, copies * env.num_agents)  # It resets itself.


def _purposeful(instance: Instance, on_goal: str) -> Round:
    """Random actions hardly reach a goal, so here agents go down their costs-to-go. That is not timed."""
    env = BatchedEnv(instance, _COPIES, max_cycles=STEPS, stop_at_goals=False, on_goal=on_goal)
    obs = env.reset(seed=0)[0]
    actions = []
    for _ in range(STEPS):
        costs = obs["view"][:, :, COST_TO_GO]
        middle = obs["view"].shape[-1] // 2
        actions.append(costs[..., middle + DIRECTIONS[:, 0], middle + DIRECTIONS[:, 1]].argmin(axis=-1))
        obs = env.step(actions[-1])[0]
    return round_of(partial(env.reset, seed=0), env.step, actions, _COPIES * env.num_agents)


@contextmanager
def _pogema(python: FilePath | None) -> Iterator[dict[str, dict[str, Round]]]:
    """Return a row for each of POGEMA's forms, if there is a Python that can run it."""
    if python is None:
        yield {form: {} for form in POGEMA_FORMS}
        return
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    try:
        process: Any = subprocess.Popen([python, "-I", env_timing.__file__], text=True, **pipes)
    except OSError as error:
        raise InputError(f"{python}: cannot be run: {error.strerror}.") from None

    def play(form: str) -> float:
        with suppress(OSError, ValueError):
            print(form, file=process.stdin, flush=True)
            return float(process.stdout.readline())
        raise InputError(f"{python} could not run POGEMA: {process.communicate()[1].splitlines()[-1:]}")

    with process:
        yield {form: {f"POGEMA, {form}": partial(play, form)} for form in POGEMA_FORMS}


def _in_turns(rounds: dict[str, Round], seconds: float) -> Iterator[str]:
    """Return the median rates, and their median ratios to the first.

    Taking turns evens out a busy machine.
    """
    for play in rounds.values():
        play()  # It warms up.
    turns = list[list[float]]()
    deadline = time.perf_counter() + seconds * len(rounds)
    while len(turns) < _LEAST_TURNS or time.perf_counter() < deadline:
        turns.append([play() for play in rounds.values()])
    rates = np.array(turns).T
    for at, (name, own) in enumerate(zip(rounds, rates)):
        ratio = f"{np.median(own / rates[0]):8.2f} x {next(iter(rounds))}" if at else ""
        yield f"{name:44}{np.median(own):12,.0f}{ratio}"


def _new_map(maker: Callable[..., list[str]], seed: int) -> list[str]:
    return maker(20, 20, seed=seed)


def _groups(pogema: dict[str, dict[str, Round]]) -> Iterator[dict[str, Round]]:
    sampler = InstanceSampler(random_map(32, 32, 0.2), 32, Delay(0.2))
    instance = sampler(0)
    new_maps = InstanceSampler(partial(_new_map, random_map), 32, Delay(0.2))
    flat = _parallel(instance, observation="flat", infos="flat")
    yield pogema["pettingzoo"] | {"PettingZoo env": _parallel(instance), "PettingZoo env, flat": flat}
    yield pogema["native"] | {
        "batched, 32 copies": _batched(instance),
        "batched, new starts and goals": _batched(sampler),
        "batched, a new 20x20 map every 128 steps": _batched(new_maps, steps=_SHORT_EPISODE),
        "bytes, 32 copies": _batched(instance, **_BYTES),
        "bytes, new starts and goals": _batched(sampler, **_BYTES),
        "bytes, a new 20x20 map every 128 steps": _batched(new_maps, steps=_SHORT_EPISODE, **_BYTES),
    }
    yield {
        "batched, usual mask": _batched(instance),
        "batched, right of way": _batched(instance, mask="right_of_way"),
        "batched, the handshake": _batched(instance, mask="handshake"),
        "batched, 12 neighbours": _batched(instance, neighbours=12),
    }
    yield {
        "batched, goals that stay": _purposeful(instance, "stay"),
        "batched, lifelong goals": _purposeful(instance, "next"),
    }
    model = partial(InstanceSampler, random_map(32, 32, 0.2), 32, Pause(0.25))
    yield {
        "bytes, one p": _batched(model(), steps=_SHORT_EPISODE, **_BYTES),
        "bytes, a range of p": _batched(model(actual=Pause((0.0, 0.5))), steps=_SHORT_EPISODE, **_BYTES),
    }
    mazes = InstanceSampler(partial(_new_map, maze_map), 8, Delay(0.2))
    yield {
        "batched, one 20x20 maze, 8 agents": _batched(mazes(0), steps=_SHORT_EPISODE),
        "batched, a new maze each episode": _batched(mazes, steps=_SHORT_EPISODE),
    }
    for agents in (10, 100, 1000):
        instance = InstanceSampler(random_map(64, 64, 0.2), agents, Delay(0.2))(0)
        yield {f"64x64, {agents} agents, PettingZoo": _parallel(instance)}
        yield {f"64x64, {agents} agents, batched": _batched(instance, 1000 // agents)}


def run(pogema_python: FilePath | None, seconds: float) -> Iterator[str]:
    """Return lines of a table of agent-steps a second."""
    with _pogema(pogema_python) as pogema:
        for rounds in _groups(pogema):
            yield from _in_turns(rounds, seconds)
