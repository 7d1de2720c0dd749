"""From the records of jobs to the tables of episodes and of jobs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from evaluation.reporting.statistics import NOT_RUN
from evaluation.running.cases import Case
from evaluation.running.claims import CLAIMS, Claims, without_contradictions
from evaluation.running.job import JobKey, Record
from evaluation.running.play import OUTCOME
from evaluation.running.tracks import Track
from ndmapf_env.arrays import Array, BoolArray, FloatArray

WITHHELD = "The claims of its solution are shown only as far as they hold"
_KEPT_AS_PLAYED = ("cost", "makespan", "collisions", "success", "finished", "steps")


def _bound(case: Case, claims: list[Claims]) -> float:
    """Return the best lower bound that one of our planners has proven."""
    proven = (own.get("lower_bound", 0) for own in claims if own.get("bound_is_ours", True))
    return math.nan if case.lifelong else round(max(case.least, *proven, 0), 9)


def _makes_claims(track: Track, records: list[Record]) -> bool:
    """Return whether a method's solutions come with claims.

    An offline method that found no solution at all has not proven anything safe either.
    """
    has_claims = any("collision_bound" in one.figures or "withheld" in one.figures for one in records)
    statuses = {record.status for record in records}
    return has_claims or (track.name == "offline" and "solved" not in statuses)


def _job_row(method: str, track: Track, case: Case, record: Record, claims: Claims) -> dict[str, Any]:
    figures = {name: claims.get(name, math.nan) for name in CLAIMS} | {
        "optimal": claims.get("optimal") is True
    }
    figures |= {name: record.figures.get(name, math.nan) for name in ("plan_seconds", "action_seconds")}
    message = f"{WITHHELD}: {claims['withheld']}." if "withheld" in claims else record.message
    notes = {"message": message, "track": track.name or record.figures.get("track", "")}
    notes |= {"track_check": track.standing, "stopped_by": record.figures.get("stopped_by") or ""}
    figures["rounds"] = track.rounds
    return {"method": method, **case.labels, "status": record.status, **figures, **notes}


def _if_won(won: BoolArray, alone: Any, cost: Any) -> FloatArray:
    """Return the cost when alone over a cost, and 0 for a failure. A team that starts at its goal has 1."""
    return np.where(won, np.where(cost > 0, alone / np.where(cost > 0, cost, 1), 1.0), 0.0)


def _episode_columns(method: str, case: Case, record: Record, bound: float) -> dict[str, Any]:
    """Return the columns of a job's episodes. Each is an array, or one value for all episodes."""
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
    if record.status in NOT_RUN or record.has_raised:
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
    for name in ("success", "finished"):  # They are missing, not false, where a job has no result.
        table[name] = table[name].astype("boolean" if table[name].isna().any() else bool)
    return table


def episodes_and_jobs(
    tracks: Mapping[str, Track], cases: list[Case], records: Mapping[JobKey, Record], parameters: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables of episodes and of jobs.

    `tracks` has each method's track, in the methods' order. `parameters` has a row for each case.
    """
    rows = [[records[JobKey(number, at)] for at in range(len(cases))] for number in range(len(tracks))]
    claims = [without_contradictions([(one.figures, one.outcomes) for one in own]) for own in zip(*rows)]
    bounds = list(map(_bound, cases, claims))
    jobs = []
    parts = []
    for number, (method, track) in enumerate(tracks.items()):
        makes_claims = _makes_claims(track, rows[number])
        for at, (case, record) in enumerate(zip(cases, rows[number])):
            job = _job_row(method, track, case, record, claims[at][number])
            jobs.append(job | {"safe": job["collision_bound"] == 0 if makes_claims else None})
            parts.append(_episode_columns(method, case, record, bounds[at]))
    episodes = _joined(parts, [len(case.seeds) for case in cases] * len(tracks))
    added = parameters.drop(columns=list(cases[0].labels)).set_index(parameters["instance"])
    job_table = pd.DataFrame(jobs).astype({"safe": "boolean"})
    return episodes.join(added, on="instance"), job_table.join(added, on="instance")
