"""A job: one method plans for one instance, and plays its episodes."""

import copy
import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from evaluation.running.cases import Case, actual_as_text
from evaluation.running.claims import longer_limits, proven_claims
from evaluation.running.fingerprints import fingerprint_of
from evaluation.running.play import (
    OUTCOME,
    STEPS,
    ObservationFunction,
    agent_of,
    borrowed_generators,
    is_cut_off,
    play,
)
from evaluation.running.tracks import Track, found_track, innermost, is_only_presumed_local, verdict, widest
from evaluation.running.workers import OVERRAN
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.checks import Unsupported
from ndmapf_env.compiled.clock import clock
from ndmapf_env.protocol import make_plan, rounds_of, track_of
from ndmapf_env.sim.options import Options
from planners import PlanningFailed, PogemaAgent
from planners.solution import Guarantees

_WHAT_AGENTS_FACE = ("view_radius", "mask", "stop_at_goals", "ties")  # of the env's options


class JobKey(NamedTuple):
    """A job, by the numbers of its method and its case."""

    method: int
    case: int


@dataclass
class Job:
    key: JobKey
    name: str  # for messages
    method: Any
    case: Case
    is_ours: bool  # whether it is one of our methods or a model file
    checks_track: bool = False
    declared_track: str = ""  # by the caller, beside what the method says itself
    observation_fn: ObservationFunction | None = None


@dataclass
class Record:
    """The result of a job. `status` is solved, timeout, infeasible, unsupported, error, pending or lost."""

    status: str
    message: str = ""
    figures: dict[str, Any] = field(default_factory=dict)
    outcomes: FloatArray = field(default_factory=lambda: np.empty((0, len(OUTCOME))))
    actions: IntArray = field(default_factory=lambda: np.empty((0, 0), np.int16))

    @property
    def has_raised(self) -> bool:
        """Whether the method raised or crashed. Unlike overrunning the time limit, that is no result."""
        return self.status == "error" and not self.message.startswith(OVERRAN)

    def actions_in(self, episode: int) -> IntArray | None:
        """Return the actions of an episode as (step, agent), or None if they were not kept."""
        steps = self.outcomes[: episode + 1, STEPS].astype(int)
        is_kept = len(steps) > episode and steps.sum() <= len(self.actions)
        return self.actions[steps[:-1].sum() : steps.sum()] if is_kept else None


def track_in(records: Sequence[Record], declared: str = "") -> Track:
    """Return the track of the method whose jobs these are."""
    claims = [declared, *(record.figures.get("track", "") for record in records)]
    findings = [record.figures["found_track"] for record in records if "found_track" in record.figures]
    rounds = max((record.figures.get("rounds", 1) for record in records), default=1)
    track = verdict(claims, findings)
    return track._replace(rounds=rounds) if track.name == "messages" else track


def unusual_settings(cases: Sequence[Case], records: Iterable[Record], with_actual: bool = True) -> list[str]:
    """Return the settings that can change a figure and are not the defaults, each as `name=value`."""
    given = {(name, case.options.get(name)) for case in cases for name in _WHAT_AGENTS_FACE}
    unusual = {f"{name}={value}" for name, value in given if value not in (None, getattr(Options, name))}
    unusual |= {"on_goal=vanish" for case in cases if case.on_goal == "vanish"}
    records = list(records)
    names = {record.figures.get("observation_fn") for record in records} - {None}
    unusual |= {f"observation_fn={name}" for name in names}
    radii = {record.figures.get("pogema_radius") for record in records} - {None, Options.view_radius}
    actual = {actual_as_text(case.instance) for case in cases if case.instance.actual is not None}
    if actual and with_actual:
        is_alike = len(actual) == 1 and all(case.instance.actual is not None for case in cases)
        unusual.add(f"actual={min(actual)}" if is_alike else "actual dynamics that differ from the model")
    return sorted(unusual | {f"pogema_radius={radius}" for radius in radii})


def _setting(agent: Any) -> dict[str, Any]:
    """Return what a method sees. One that is only presumed to be local has to earn that in the check."""
    figures: dict[str, Any] = {"track": "" if is_only_presumed_local(agent) else track_of(agent)}
    if rounds := rounds_of(agent):
        figures["rounds"] = rounds
    if isinstance(inner := innermost(agent), PogemaAgent):
        figures["pogema_radius"] = inner.radius
    return figures


def _plan_and_play(job: Job) -> Record:
    case = job.case
    agent = agent_of(job.method, case.seeds[0])
    figures = _setting(agent)
    if function := job.observation_fn:
        figures["observation_fn"] = getattr(function, "__name__", type(function).__name__)
    if function or not job.is_ours:
        figures["fingerprint"] = fingerprint_of(agent, function)
    instance = copy.deepcopy(case.instance)
    began = clock()
    try:
        found = make_plan(agent, instance, case.options["on_goal"])
    except PlanningFailed as failure:
        reason = "infeasible" if failure.reason == "infeasible" else "timeout"
        figures |= {"plan_seconds": clock() - began, "stopped_by": getattr(failure, "stopped_by", None)}
        return Record(reason, str(failure.message), figures)
    except Unsupported as refusal:
        return Record("unsupported", str(refusal), figures)
    figures["plan_seconds"] = clock() - began
    outcomes, actions, seconds = play(agent, case, job.observation_fn)
    if isinstance(found, Guarantees):
        figures |= proven_claims(found, None if job.observation_fn else agent, case, outcomes) | {
            "stopped_by": found.stopped_by
        }
        for limit in longer_limits(figures, case.options) if case.has_default_limit else ():
            if not is_cut_off(outcomes, figures.get("max_cycles", case.max_cycles)):
                break
            figures["max_cycles"] = limit
            outcomes, actions, seconds = play(agent, case.with_limit(limit), job.observation_fn)
    claimed = widest([track_of(agent), job.declared_track])
    if job.checks_track and claimed not in ("", "team"):
        figures["found_track"] = found_track(agent, claimed, case, is_the_users=agent is job.method)
    return Record("solved", "", figures | {"action_seconds": seconds}, outcomes, actions)


def run_job(job: Job) -> Record:
    """Run a job. What the method raises is recorded."""
    with borrowed_generators():
        try:
            return _plan_and_play(job)
        except (Exception, SystemExit):
            return Record("error", traceback.format_exc())
