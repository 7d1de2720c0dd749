"""Measuring the planners: coverage, time, nodes, cost and memory."""

import io
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from evaluation.progress import progress_bar
from evaluation.reproduce.bench.rows import Row
from evaluation.running.workers import Lost, in_processes
from ndmapf_env import InputError, Instance, parallel_env
from ndmapf_env.compiled.clock import clock
from ndmapf_env.files.storage import read_text, require_fitting_suffix, write_atomically
from ndmapf_env.model.costs import costs_alone
from ndmapf_env.protocol import begin_episode, make_plan
from planners import PlanningFailed, Solution, validate

_COLUMNS = [
    "row",
    "limit",
    "instance",
    "status",
    "seconds",
    "nodes",
    "GB",
    "cost",
    "bound",
    "safe",
    "optimal",
]
_PLAYED = ["cost", "success", "collisions", "throughput"]
_COLUMNS += [*_PLAYED[1:], "action_us", "slow_step_ms", "validate_seconds"]
_LATER_COLUMNS = ["lower_bound"]  # Files of earlier releases lack them.
_SECONDS_BETWEEN_SAVES = 5
_SLOW_STEP = 99  # percentile


def _peak_gigabytes() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**30
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _played(row: Row, instance: Instance) -> dict[str, Any]:
    env = parallel_env(instance, **row.options)
    results = []
    seconds = []
    for seed in range(row.episodes):
        obs, infos = env.reset(seed=seed)
        begin_episode(row.planner, seed)
        while env.agents:
            began = clock()
            actions = row.planner.act(obs)
            seconds.append(clock() - began)
            obs, *_, infos = env.step(actions)
        results.append(infos["agent_0"]["result"])
    return {
        **pd.DataFrame(results, columns=_PLAYED).mean().to_dict(),
        "action_us": 1e6 * np.median(seconds) / instance.num_agents,
        "slow_step_ms": 1e3 * np.percentile(seconds, _SLOW_STEP),
    }


def _checked(found: Any, instance: Instance) -> dict[str, Any]:
    began = clock()
    if isinstance(found, Solution) and not (check := validate(instance, found)).confirms(found):
        faults = check.disputes(found) or ["its collision bound cannot be confirmed"]
        raise AssertionError(f"The validator disputes the solution of {instance!r}: {'; '.join(faults)}")
    figures = {
        "cost": found.expected_cost,
        "safe": found.safe,
        "optimal": found.optimal,
        "nodes": found.nodes,
        "lower_bound": found.lower_bound,
    }
    return figures | {"validate_seconds": clock() - began}


def _measure(task: tuple[Row, Instance]) -> dict[str, Any]:
    row, instance = task
    began = clock()
    try:
        found = make_plan(row.planner, instance, row.options.get("on_goal", "stay"))
    except PlanningFailed as failure:
        return {"status": failure.reason, "seconds": clock() - began, "nodes": failure.nodes}
    line = {"status": "solved", "seconds": clock() - began, "GB": _peak_gigabytes()}
    figures = _played(row, instance) if row.episodes else _checked(found, instance)
    return (
        line
        | figures
        | {"bound": costs_alone(instance.graph, instance.start_states, instance.goal_indices).sum()}
    )


def _kept(out: Path | None) -> list[dict[Any, Any]]:
    if out is None:
        return []
    require_fitting_suffix(out, ".csv", ".txt")
    if not out.exists():
        return []
    text = read_text(out)
    if not text.startswith(",".join(_COLUMNS)):
        raise InputError(f"{out} is not a file that this command can go on with. Choose another --out.")
    return pd.read_csv(io.StringIO(text)).to_dict("records")


def _table(lines: list[dict[Any, Any]]) -> pd.DataFrame:
    return pd.DataFrame(lines, columns=_COLUMNS + _LATER_COLUMNS)


def run(rows: list[Row], workers: int, out: Path | None) -> Iterator[pd.DataFrame]:
    """Measure each instance of each row. The lines are kept in `out`, and are not measured again."""
    lines = _kept(out)
    saved_at = -math.inf
    for row in rows:
        key = {"row": row.label, "limit": getattr(row.planner, "time_limit", 0)}
        instances = {instance.name: instance for instance in row.instances()}
        own = [line for line in lines if key.items() <= line.items() and line["instance"] in instances]
        done = {line["instance"] for line in own}
        sent = replace(row, instances=list)  # without all the instances
        tasks = [(sent, instance) for name, instance in instances.items() if name not in done]
        with progress_bar(row.label, len(tasks)) as advance:
            for (_, instance), line in in_processes(_measure, tasks, workers):
                if isinstance(line, Lost):
                    raise RuntimeError(line.traceback)
                own.append({**key, "instance": instance.name, **line})
                lines.append(own[-1])
                if out and (clock() > saved_at + _SECONDS_BETWEEN_SAVES or len(own) == len(instances)):
                    write_atomically(out, _table(lines).to_csv(index=False))
                    saved_at = clock()
                advance(1)
        yield _table(own)


_HEADINGS = ["solved", "infeas.", "safe", "optimal", "success", "median s", "most s", "nodes", "mean cost"]
_HEADINGS += ["/ bound", "/ proven", "goals/step", "peak GB", "µs/action", "99% ms"]
HEADER = " " * 38 + "".join(heading.rjust(11) for heading in _HEADINGS)


def summary(lines: pd.DataFrame) -> str:
    """Summarise the measured lines.

    Costs cover the solved instances; times and nodes cover all. Every policy has passed the validator.
    The peak memory is that of a worker, so it includes the validator's for the earlier instances.
    """
    counts = [
        (lines["status"] == "infeasible").sum(),
        *(lines[flag].eq(True).sum() for flag in ("safe", "optimal")),
    ]
    costs = lines["cost"].where(lines["throughput"].isna())  # With lifelong goals a cost says nothing.
    figures = [
        (lines["success"].mean(), 3),
        (lines["seconds"].median(), 3),
        (lines["seconds"].max(), 3),
        (lines["nodes"].dropna().quantile(0.5), 0),
        (costs.mean(), 2),
        ((costs / lines["bound"]).mean(), 4),
        ((costs / lines["lower_bound"]).mean(), 4),
        (lines["throughput"].mean(), 3),
        (lines["GB"].max(), 2),
        (lines["action_us"].dropna().quantile(0.5), 2),
        (lines["slow_step_ms"].dropna().quantile(0.5), 2),
    ]
    cells = [f"{lines['cost'].count()}/{len(lines)}", *map(str, counts)]
    cells += ["-" if pd.isna(value) else f"{value:.{digits}f}" for value, digits in figures]
    return f"{lines['row'][0]:38}" + "".join(cell.rjust(11) for cell in cells)
