"""Benchmarks of the planners on MovingAI instances: coverage, time, nodes, cost and memory."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
import psutil

from evaluation.progress import progress_bar
from evaluation.running.workers import Lost, in_processes
from ndmapf_env import Delay, Instance, paper_instances
from ndmapf_env.files.movingai import random_scenarios
from ndmapf_env.jit import clock
from ndmapf_env.model.instance import FilePath
from ndmapf_env.presets import FAMILIES
from planners import DeltaPolicyCBS, Independent, KRobustCBS, PlanningFailed, PolicyLNS, Solution, validate

_DELAY_TABLES = [("grid", 10), ("grid-mixed", 10), ("grid-mixed", 13), ("warehouse-mixed", 20)]


@dataclass(frozen=True)
class Row:
    family: str  # one of the paper's, or a map on which every move may be delayed
    agents: int
    p: float
    method: str
    planner: Any

    @property
    def label(self) -> str:
        return f"{self.family}/{self.agents}/{self.p:g}/{self.method}"

    def instances(self, data: FilePath | None, scenarios: int) -> list[Instance]:
        if self.family in FAMILIES:
            return paper_instances(self.family, self.agents, self.p, data=data, scenarios=scenarios)
        return random_scenarios(self.family, self.agents, Delay(self.p), min(scenarios, 2), data)


def suite(name: str, time_limit: float | None) -> list[Row]:
    """`time_limit` takes the place of each row's own."""
    limit, tables = time_limit or 60, [(*table, p) for table in _DELAY_TABLES for p in (0.1, 0.2, 0.5)]
    if name == "cbs":
        searches = {"tuned": DeltaPolicyCBS(limit), "plain": DeltaPolicyCBS(limit, plain=True)}
        return [Row(*table, *search) for table in tables for search in searches.items()]
    if name == "krobust":  # The plans do not depend on p.
        return [
            Row(*table, 0, f"k={k}", KRobustCBS(k, limit)) for table in _DELAY_TABLES[1:] for k in range(3)
        ]
    cases = [(*table, 2, 0.0) for table in tables]
    cases += [("grid-turns", 7, p, 2, 1e-3) for p in (0.1, 0.5)] + [
        ("warehouse-turns", 10, p, 10, 1e-3) for p in (0.1, 0.5)
    ]
    cases += [("warehouse-mixed", agents, 0.2, seconds, 0.0) for agents, seconds in ((100, 10), (200, 30))]
    cases += [
        ("warehouse", 30, 0.2, 30, 0.0),
        ("den520d", 50, 0.2, 60, 0.0),
        ("Paris_1_256", 50, 0.2, 60, 0.0),
    ]
    rows = [Row(*case[:3], "lns", PolicyLNS(time_limit or case[3], case[4])) for case in cases]
    first = PolicyLNS(time_limit or 120, iterations=0, memory_limit=3.5)
    return [*rows, Row("warehouse-mixed", 400, 0.2, "first", first)]


def _peak_gigabytes() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**30
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _measure(task: tuple[Any, Instance]) -> dict[str, Any]:
    planner, instance = task
    began = clock()
    try:
        found = planner.plan(instance)
    except PlanningFailed as failure:
        return {"seconds": clock() - began, "nodes": failure.nodes, "GB": _peak_gigabytes()}
    row = {
        "seconds": clock() - began,
        "nodes": found.nodes,
        "GB": _peak_gigabytes(),
        "cost": found.expected_cost,
    }
    if isinstance(found, Solution) and (faults := validate(instance, found).disputes(found)):
        raise AssertionError(f"The validator disputes the solution of {instance!r}: {'; '.join(faults)}")
    return row | {
        "safe": found.safe,
        "optimal": found.optimal,
        "bound": Independent().plan(instance).expected_cost,
    }


def run(rows: list[Row], data: FilePath | None, scenarios: int, workers: int) -> Iterator[pd.DataFrame]:
    """For each row, one line for each instance. Every policy solution has passed the validator."""
    columns = ["row", "instance", "seconds", "nodes", "GB", "cost", "bound", "safe", "optimal"]
    for row in rows:
        tasks, lines = [(row.planner, instance) for instance in row.instances(data, scenarios)], []
        with progress_bar(row.label, len(tasks)) as advance:
            for (_, instance), line in in_processes(_measure, tasks, workers):
                if isinstance(line, Lost):
                    raise RuntimeError(line.traceback)
                lines.append({"row": row.label, "instance": instance.name, **line})
                advance(1)
        yield pd.DataFrame(lines, columns=columns)


HEADER = f"{'':32}solved  safe optimal  median s  median nodes  mean cost  cost/bound  peak GB"


def summary(lines: pd.DataFrame) -> str:
    """Costs cover the solved instances; times and nodes cover all."""
    safe, optimal = (int(lines[flag].eq(True).sum()) for flag in ("safe", "optimal"))
    return (
        f"{lines['row'][0]:32}{lines['cost'].count():3}/{len(lines):<2}{safe:6}{optimal:8}{lines['seconds'].median():10.3f}"
        f"{lines['nodes'].median():14.0f}{lines['cost'].mean():11.2f}"
        f"{(lines['cost'] / lines['bound']).mean():12.4f}"
        f"{lines['GB'].max():9.2f}"
    )
