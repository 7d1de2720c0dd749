"""Tables 1 to 6 of Mestek and Barták (ICAART 2024), by their protocol."""

from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from evaluation.comparison import Experiment, run
from evaluation.reporting.tables import figure, plain
from evaluation.results import Results
from evaluation.runner import ExecutionOptions
from evaluation.running.methods import Method
from ndmapf_env import paper_instances
from ndmapf_env.model.instance import FilePath
from ndmapf_env.presets import FAMILIES

_COMPARED = ("solved", "success", "cost")


class PaperTable(NamedTuple):
    family: str
    agents: int
    lns_seconds: float = 2

    @property
    def wrong_turns(self) -> bool:
        return FAMILIES[self.family].wrong_turns


TABLES = {
    1: PaperTable("grid", 10),
    2: PaperTable("grid-mixed", 10),
    3: PaperTable("grid-mixed", 13),
    4: PaperTable("warehouse-mixed", 20),
    5: PaperTable("grid-turns", 7),
    6: PaperTable("warehouse-turns", 10, 10),
}


def _methods(table: PaperTable, time_limit: float) -> dict[str, Method]:
    recipes: dict[str, tuple[str, dict[str, Any]]] = {
        "DPCBS": ("dpcbs", {}),
        "DPCBS-0.001": ("dpcbs", {"prune": 0.001}),
    }
    if not table.wrong_turns:
        recipes |= {f"{k}r-plan": ("krobust", {"k": k}) for k in range(3)}
    recipes["PolicyLNS"] = (
        "lns",
        {"time_limit": min(time_limit, table.lns_seconds), "risk": 0.001 if table.wrong_turns else 0.0},
    )
    return {
        name: Method(name, target, {"time_limit": time_limit} | options)
        for name, (target, options) in recipes.items()
    }


def measured(episodes: pd.DataFrame, per_method: bool) -> pd.DataFrame:
    """Return success and cost for one p, as the paper defines them.

    Its costs include the episodes with collisions.

    Tables 1 to 4 cover the instances that all methods solved. In Tables 5 and 6, an unsolved instance counts
    against success, and each method's cost covers the instances that it solved.
    """
    covered = episodes if per_method else episodes[episodes.groupby("instance")["solved"].transform("all")]
    means = covered.groupby("method")[["success", "cost"]].mean()
    return means.assign(instances=covered[covered["solved"]].groupby("method")["instance"].nunique())


def _beside_the_published(number: int, p: float, results: Results) -> pd.DataFrame:
    """Return a row for each method, with the paper's figures in columns such as `published_cost`."""
    with (files(__package__) / "published.csv").open(encoding="utf-8") as file:
        published = pd.read_csv(file, comment="#").query("table == @number and p == @p").set_index("method")
    jobs = results.jobs.assign(
        solved=lambda job: job.status == "solved", safe=lambda job: job.collision_bound == 0
    )
    shares = jobs.groupby("method", sort=False)[["solved", "safe", "optimal"]].mean()
    ours = shares.join(measured(results.episodes, TABLES[number].wrong_turns)).fillna({"instances": 0})
    theirs = published[list(_COMPARED)].add_prefix("published_")
    return ours.join(theirs).assign(table=number, p=p).reset_index()


def _as_text(figures: pd.DataFrame) -> str:
    rows = [["p", "method", "solved", "safe", "optimal", "success", "cost", "cost over"]]
    for _, row in figures.iterrows():
        solved, success, cost = (
            f"{figure(row[name])} ({figure(row[f'published_{name}'])})" for name in _COMPARED
        )
        proofs = [figure(row["safe"]), figure(row["optimal"])]
        covered = figure(row["instances"], digits=0)
        rows.append([f"{row['p']:g}", row["method"], solved, *proofs, success, cost, covered])
    return plain(rows)


class Reproduction(NamedTuple):
    text: str
    figures: pd.DataFrame
    errors: list[str]  # a line for each job that failed


class Protocol(NamedTuple):
    data: FilePath | None
    scenarios: int
    episodes: int
    seed: int
    time_limit: float


def reproduce(number: int, protocol: Protocol, where: ExecutionOptions, out: Path | None) -> Reproduction:
    table = TABLES[number]
    parts = []
    errors = []
    data, scenarios, episodes, seed, time_limit = protocol
    for p in (0.1, 0.5) if table.wrong_turns else (0.1, 0.2, 0.5):
        instances = paper_instances(table.family, table.agents, p, data=data, scenarios=scenarios)
        results = run(
            Experiment(_methods(table, time_limit), instances, episodes, seed), where, out and out / f"p-{p}"
        )
        parts.append(_beside_the_published(number, p, results))
        errors += results.errors()
    title = f"Table {number}: {table.family}, {table.agents} agents, {time_limit:g} s. Published in brackets."
    figures = pd.concat(parts, ignore_index=True)
    return Reproduction("\n".join([title, _as_text(figures), ""]), figures, errors)
