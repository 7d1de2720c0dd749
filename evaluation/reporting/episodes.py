"""From the records of jobs to the tables of episodes and of jobs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from evaluation.reporting.statistics import NOT_RUN
from evaluation.running.cases import Case
from evaluation.running.job import FIGURES, Key, Record
from evaluation.running.play import OUTCOME
from evaluation.running.tracks import Track
from ndmapf_env.arrays import Array, BoolArray, FloatArray

_KEPT_AS_PLAYED = ("cost", "makespan", "collisions", "success", "finished", "steps")


def _bound(case: Case, records: list[Record]) -> float:
    """The best lower bound that one of our planners has proven."""
    proven = (
        record.figures.get("lower_bound", 0)
        for record in records
        if record.figures.get("bound_is_ours", True)
    )
    return math.nan if case.lifelong else round(max(case.least, *proven, 0), 9)


def _job_row(method: str, track: Track, case: Case, record: Record) -> dict[str, Any]:
    figures = {
        name: record.figures.get(name, math.nan) for name in (*FIGURES, "plan_seconds", "action_seconds")
    }
    figures["optimal"] = record.figures.get("optimal") is True
    notes = {"message": record.message, "track": track.name or record.figures.get("track", "")}
    notes |= {"track_check": track.standing, "stopped_by": record.figures.get("stopped_by") or ""}
    return {"method": method, **case.labels, "status": record.status, **figures, **notes}


def _if_won(won: BoolArray, alone: Any, cost: Any) -> FloatArray:
    """The cost when alone over a cost, and 0 for a failure. A team that starts at home has 1."""
    return np.where(won, np.where(cost > 0, alone / np.where(cost > 0, cost, 1), 1.0), 0.0)


def _episode_columns(method: str, case: Case, record: Record, bound: float) -> dict[str, Any]:
    """Each is an array over the episodes, or one value for them all."""
    solved = record.status == "solved"
    agents = case.instance.num_agents
    max_cycles = case.options["max_cycles"]
    table = record.outcomes if solved else np.full((len(case.seeds), len(OUTCOME)), np.nan)
    played: dict[str, Array] = dict(zip(OUTCOME, table.T))
    won = played["success"] == 1
    cost = played["cost"]
    alone = played["covered"] + played["under_way"] if case.lifelong else case.least
    own = {
        "success": won,
        "finished": played["finished"] == 1,
        "penalised_cost": np.where(won, cost, agents * max_cycles),
        "home": np.nan_to_num(played["agents_home"]) / agents,
        "efficiency": _if_won(won, alone, cost),
    }
    if case.lifelong:
        own["throughput"] = np.nan_to_num(played["goals"]) / max_cycles
    own["score"] = _if_won(won, alone, cost.mean())
    if record.status in NOT_RUN:
        own = dict.fromkeys(own, np.full(len(case.seeds), np.nan))
    head = {"method": method, "instance": case.labels["instance"], "seed": np.array(case.seeds)}
    head |= {name: played[name] for name in _KEPT_AS_PLAYED}
    status = {"solved": solved, "status": record.status, "episode": np.arange(len(case.seeds))}
    rules = {"max_cycles": max_cycles, "on_collision": case.options["on_collision"]}
    return head | status | case.labels | {"bound": bound} | own | rules | {"moves": played["moves"]}


def _joined(parts: list[dict[str, Any]], sizes: list[int]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        values = [part.get(name, np.full(size, np.nan)) for part, size in zip(parts, sizes)]
        if isinstance(values[0], np.ndarray):
            columns[name] = np.concatenate(values)
        else:
            columns[name] = pd.Series(values).repeat(sizes).reset_index(drop=True)
    table = pd.DataFrame(columns)
    for name in ("success", "finished"):  # They are missing, not false, where a job has not run.
        table[name] = table[name].astype("boolean" if table[name].isna().any() else bool)
    return table


def episodes_and_jobs(
    tracks: Mapping[str, Track], cases: list[Case], records: Mapping[Key, Record]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`tracks` has each method's, in the order of their numbers."""
    bounds = [
        _bound(case, [records[Key(number, at)] for number in range(len(tracks))])
        for at, case in enumerate(cases)
    ]
    jobs = []
    parts = []
    for number, (method, track) in enumerate(tracks.items()):
        for at, case in enumerate(cases):
            jobs.append(_job_row(method, track, case, records[Key(number, at)]))
            parts.append(_episode_columns(method, case, records[Key(number, at)], bounds[at]))
    return _joined(parts, [len(case.seeds) for case in cases] * len(tracks)), pd.DataFrame(jobs)
