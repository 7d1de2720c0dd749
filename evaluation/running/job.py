"""A job: one method plans for one instance, and plays its episodes."""

import random
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evaluation.running.methods import Method
from ndmapf_env import Instance, parallel_env
from ndmapf_env.arrays import IntArray
from ndmapf_env.jit import clock
from ndmapf_env.protocol import begin_episode
from planners import PlanningFailed
from planners.krobust import Unsupported
from planners.solution import Guarantees

OUTCOME = ("cost", "makespan", "collisions", "success", "finished", "steps")
FIGURES = ("expected_cost", "lower_bound", "collision_bound", "optimal")
_SEEDING = threading.RLock()  # The global generators are shared by a Dask worker's threads.


@dataclass
class Case:
    """An instance, with all that is the same for every method on it."""

    instance: Instance
    labels: dict[str, Any]  # its columns in the tables: instance, scenario, map, agents, delay, wrong_turn
    seeds: list[int]
    options: dict[str, Any]
    least: float  # the sum of the agents' costs when alone


@dataclass
class Job:
    key: tuple[int, int]  # the numbers of its method and its case
    method: Any
    case: Case


@dataclass
class Record:
    """What came of a job. `status` is solved, timeout, infeasible, unsupported or error."""

    status: str
    message: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    outcomes: IntArray = field(
        default_factory=lambda: np.empty((0, len(OUTCOME)), np.int64)
    )  # (episode, OUTCOME)
    actions: IntArray = field(
        default_factory=lambda: np.empty((0, 0), np.int16)
    )  # (step of any episode, agent)


def _seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(divmod(seed, 1 << 32))
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


@contextmanager
def _borrowed_generators() -> Iterator[None]:
    with _SEEDING:
        torch = sys.modules.get("torch")
        python, numpy, tensors = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
            if torch:
                torch.set_rng_state(tensors)


def _play(agent: Any, case: Case, figures: dict[str, Any]) -> Record:
    env, thinking = parallel_env(case.instance, **case.options), 0.0
    outcomes, played = [], []
    for seed in case.seeds:
        _seed_globals(seed)
        begin_episode(agent, seed)
        (obs, infos), steps = env.reset(seed=seed), []
        while env.agents:
            began = clock()
            actions = agent.act(obs)
            thinking += clock() - began
            obs, _, _, _, infos = env.step(actions)
            steps.append([actions.get(name, 0) for name in obs])
        outcomes.append([(infos["agent_0"]["result"] | {"steps": len(steps)})[name] for name in OUTCOME])
        played.append(np.array(steps, np.int16))
    chosen = np.concatenate(played)
    return Record(
        "solved",
        "",
        figures | {"action_seconds": thinking / chosen.size},
        np.array(outcomes, np.int64),
        chosen,
    )


def _plan_and_play(job: Job) -> Record:
    case = job.case
    if isinstance(job.method, Method):
        job.method.maker()  # Its imports come first, so that Torch is there to be seeded.
    _seed_globals(case.seeds[0])
    agent = job.method.build() if isinstance(job.method, Method) else job.method
    began = clock()
    try:
        found = agent.plan(case.instance) if hasattr(agent, "plan") else None
    except PlanningFailed as failure:
        return Record(failure.reason, failure.message, {"plan_seconds": clock() - began})
    except Unsupported as refusal:
        return Record("unsupported", str(refusal))
    figures = {"plan_seconds": clock() - began}
    if isinstance(found, Guarantees):
        figures |= {name: getattr(found, name) for name in FIGURES}
    return _play(agent, case, figures)


def run_job(job: Job) -> Record:
    """Whatever the method raises becomes the record of its failure."""
    with _borrowed_generators():
        try:
            return _plan_and_play(job)
        except (Exception, SystemExit):
            return Record("error", traceback.format_exc())
