"""Tables as text. Whatever users have named stays text in each format."""

import math
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from rich.cells import cell_len

from evaluation.reporting.statistics import is_cut_off

Cells = list[list[str]]
"""Rows of text, the heading first."""

_FEW_COMMON = 0.5  # of the episodes
_ONE_SHOT = (
    "Success, home (the share of agents on their goals), efficiency (the agents' expected costs when alone "
    "over the episode's cost; 0 for a failure) and score (the same over the instance's mean cost) cover "
    "every episode, and depend on that method alone. Cost and makespan cover the common episodes: those won "
    "by every method that won any. Penalised cost covers all, a failure costing agents x max_cycles, and "
    "regret is that minus the best proven bound. The worst tenth is the mean of the highest penalised costs."
)
_LIFELONG = (
    "Goals are lifelong. Throughput is goals a step, success the share of episodes without a collision, and "
    "home the share of agents that reached any goal. Efficiency is the share of the agents' time that their "
    "progress would have taken alone, and 0 after a collision. Each depends on that method alone."
)
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


class Overview(NamedTuple):
    """What every form of a run's tables shows."""

    summary: pd.DataFrame  # with each method's "track"
    setting: str
    notes: list[str]


def figure(mean: float, low: float = math.nan, high: float = math.nan, digits: int = 2) -> str:
    # Adding 0.0 turns -0.0 into 0.0.
    mean, low, high = (round(value, digits) + 0.0 for value in (mean, low, high))
    if math.isnan(mean):
        return "-"
    return f"{mean:.{digits}f}" + ("" if math.isnan(low) else f" [{low:.{digits}f}, {high:.{digits}f}]")


def _interval(row: Any, name: str, digits: int = 2) -> str:
    return figure(row[name], row[f"{name}_low"], row[f"{name}_high"], digits)


def is_unsupported(summary: pd.DataFrame) -> pd.Series:
    """Which methods could play none of the instances. Their zeros are no measurement, so none is shown."""
    return (summary["unsupported"] > 0) & (summary["unsupported"] == summary["episodes"])


def _cells(summary: pd.DataFrame, columns: Mapping[str, Callable[[Any], str]]) -> Cells:
    rows = [["method", *columns]]
    refusal = ["unsupported", *"-" * (len(columns) - 1)]
    for (method, row), refused in zip(summary.iterrows(), is_unsupported(summary)):
        rows.append([str(method), *(refusal if refused else (text(row) for text in columns.values()))])
    return rows


def lead_cells(summary: pd.DataFrame) -> Cells:
    """The figures that depend on one method alone."""
    is_lifelong = "throughput" in summary  # Its score is then its efficiency.
    names = ["throughput", "success", "home", "efficiency"] if is_lifelong else ["success", "home"]
    names += ["collisions"] if is_lifelong else ["efficiency", "score", "collisions"]
    columns: dict[str, Callable[[Any], str]] = {name: partial(_interval, name=name) for name in names}
    columns["per 1000 moves"] = lambda row: figure(row["collisions_per_1000_moves"], digits=1)
    return _cells(summary, columns | {"track": lambda row: row["track"]})


def detail_cells(summary: pd.DataFrame, brief: bool = False) -> Cells:
    def plainly(name: str, digits: int = 2, scale: float = 1.0) -> Callable[[Any], str]:
        return lambda row: figure(row[name] * scale, digits=digits)

    def spread(name: str) -> Callable[[Any], str]:
        return plainly(name, 1) if brief else partial(_interval, name=name, digits=1)

    costs: dict[str, Callable[[Any], str]] = {
        "cost": partial(_interval, name="cost", digits=1),
        **({} if brief else {"makespan": spread("makespan")}),
        "common": lambda row: f"{row['common']:.0f}/{row['episodes']:.0f}",
        "penalised": spread("penalised_cost"),
        "regret": spread("regret"),
        "worst tenth": plainly("worst_tenth_cost", 1),
    }
    proofs = {name: plainly(name) for name in ("solved", "safe", "optimal")}
    times = {"plan s": plainly("plan_seconds", 3), "action µs": plainly("action_seconds", 1, 1e6)}
    return _cells(summary, (proofs if "throughput" in summary else costs | proofs) | times)


def paired_cells(pairs: Mapping[tuple[str, str], pd.DataFrame]) -> Cells:
    is_lifelong = any("throughput" in table.index for table in pairs.values())
    measures = ["success", "home", "efficiency", "throughput" if is_lifelong else "cost"]
    rows = [["method", "minus", *measures, "both won"]]
    for pair, table in pairs.items():
        figures = [figure(*table.loc[name, ["difference", "low", "high"]]) for name in measures]
        rows.append([*pair, *figures, str(table.loc["cost", "episodes"])])
    return [row[:-1] for row in rows] if is_lifelong else rows


def legend(overview: Overview) -> str:
    measures = _LIFELONG if "throughput" in overview.summary else _ONE_SHOT
    return f"{overview.setting} Brackets hold 95% intervals. {measures}"


def step_limit_notes(episodes: pd.DataFrame) -> list[str]:
    """A line for each method that the step limit has failed."""
    lines = []
    for method, own in episodes.groupby("method", sort=False):
        limits = own["max_cycles"][is_cut_off(own)]
        if len(limits):
            span = " to ".join(map(str, sorted({limits.min(), limits.max()})))
            lines.append(
                f"The step limit (max_cycles, {span}) cut off {len(limits)} of the {len(own)} episodes of "
                f"{method}, in which nothing had collided. They count as failures."
            )
    return lines


def cautions(summary: pd.DataFrame) -> list[str]:
    """What could mislead a reader of this summary."""
    lines = []
    if pending := int(summary["pending"].sum()):
        lines.append(f"{pending} episodes are pending: their jobs have not run, and no figure counts them.")
    winners = summary[summary["success"] > 0]
    few = winners[winners["common"] < _FEW_COMMON * winners["episodes"]]
    if len(few) and "throughput" not in summary:
        common, episodes = few["common"].iloc[0], few["episodes"].iloc[0]
        lines.append(
            f"Only {common} of {episodes} episodes are common, and they are likely the easy ones. Compare "
            "efficiency, not cost or makespan."
        )
    return lines


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", text)


def paragraph(note: str) -> str:
    return textwrap.fill(_one_line(note), 100)


def plain(cells: Cells) -> str:
    cells = [[_one_line(cell) for cell in row] for row in cells]
    widths = [max(map(cell_len, column)) for column in zip(*cells)]
    lines = (
        "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths)) for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_|<>&$~!\[\]]", r"\\\g<0>", _one_line(text))


def markdown(cells: Cells) -> str:
    rows = [[markdown_text(row[0]), *row[1:]] for row in cells]
    rows.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex(cells: Cells, setting: str, notes: Sequence[str] = ()) -> str:
    """The `setting` is printed under the table. The `notes` are comments."""
    escapes = str.maketrans(_LATEX | {"µ": r"$\mu$"})
    head, *body = (" & ".join(_one_line(cell).translate(escapes) for cell in row) + r" \\" for row in cells)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}"
    lines = [
        *(f"% {_one_line(note)}" for note in notes),
        opening,
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        rf"\multicolumn{{{len(cells[0])}}}{{l}}{{\footnotesize {_one_line(setting).translate(escapes)}}} \\",
    ]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _beside(lead: Cells, details: Cells) -> Cells:
    return [[*one, *other[1:]] for one, other in zip(lead, details)]


def as_text(overview: Overview) -> str:
    summary = overview.summary
    notes = [paragraph(note) for note in (legend(overview), *overview.notes)]
    return "\n\n".join([plain(lead_cells(summary)), plain(detail_cells(summary, brief=True)), *notes])


def as_markdown(overview: Overview) -> str:
    table = markdown(_beside(lead_cells(overview.summary), detail_cells(overview.summary)))
    notes = [legend(overview), *map(markdown_text, overview.notes)]
    return "\n".join([table, *(f"{note}\n" for note in notes)])


def as_latex(overview: Overview) -> str:
    """Two tables, for one would be wider than a page."""
    lead = latex(lead_cells(overview.summary), overview.setting, [legend(overview), *overview.notes])
    return lead + "\n" + latex(detail_cells(overview.summary, brief=True), overview.setting)


def csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.copy()
    for name in table.columns:
        if pd.api.types.is_string_dtype(table[name]):
            table[name] = table[name].str.replace(r"^(\s*[=+\-@]|[\t\r])", r"'\1", regex=True)
    return table.to_csv(index=False, lineterminator="\r\n")  # Then text with either in it gets quoted.
