"""A job: one method plans for one instance, and plays its episodes."""

import copy
import traceback
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.files import Hashes, MethodFiles, noting
from evaluation.running.libraries import is_ours
from evaluation.running.methods import Method
from evaluation.running.play import OUTCOME, borrowed_generators, play, seed_globals
from ndmapf_env import Instance
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.checks import Unsupported
from ndmapf_env.compiled.clock import clock
from ndmapf_env.protocol import make_plan, track_of
from planners import PlanningFailed
from planners.solution import Guarantees

FIGURES = ("expected_cost", "lower_bound", "collision_bound", "optimal")


class Key(NamedTuple):
    """A job, by the numbers of its method and its case."""

    method: int
    case: int


@dataclass
class Job:
    key: Key
    name: str  # for messages
    method: Any
    case: Case
    files: MethodFiles


@dataclass
class Record:
    """What came of a job. `status` is solved, timeout, infeasible, unsupported, error, pending or lost."""

    status: str
    message: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    outcomes: FloatArray = field(default_factory=lambda: np.empty((0, len(OUTCOME))))
    actions: IntArray = field(default_factory=lambda: np.empty((0, 0), np.int16))
    files: Hashes = field(default_factory=dict)


def _plan_and_play(job: Job, instance: Instance) -> Record:
    case = job.case
    if isinstance(job.method, Method):
        job.method.maker()  # Its imports come first, so that Torch is there to be seeded.
    seed_globals(case.seeds[0])
    agent = job.method.build() if isinstance(job.method, Method) else job.method
    figures: dict[str, Any] = {"track": track_of(agent)}
    began = clock()
    try:
        found = make_plan(agent, instance, "next" if case.lifelong else "stay")
    except PlanningFailed as failure:
        reason = "infeasible" if failure.reason == "infeasible" else "timeout"
        figures |= {"plan_seconds": clock() - began, "stopped_by": getattr(failure, "stopped_by", None)}
        return Record(reason, str(failure.message), figures)
    except Unsupported as refusal:
        return Record("unsupported", str(refusal), figures)
    figures["plan_seconds"] = clock() - began
    if isinstance(found, Guarantees):
        figures |= {name: np.asarray(getattr(found, name)).item() for name in FIGURES}
        figures["stopped_by"] = found.stopped_by
        figures["bound_is_ours"] = is_ours(type(agent))  # Only ours may change the others' regret.
    outcomes, actions, seconds = play(agent, case)
    return Record("solved", "", figures | {"action_seconds": seconds}, outcomes, actions)


def run_job(job: Job, instance: Instance | None = None) -> Record:
    """Plan for `instance`, or else a copy of the case's. What the method raises is recorded."""
    with borrowed_generators(), noting(job.files) as files:
        try:
            record = _plan_and_play(job, instance or copy.deepcopy(job.case.instance))
        except (Exception, SystemExit):
            record = Record("error", traceback.format_exc())
    record.files = files
    return record
