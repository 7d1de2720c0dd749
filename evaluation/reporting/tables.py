"""Tables as text. Whatever users have named stays text in each format."""

import math
import re
from typing import Any

import pandas as pd
from rich.cells import cell_len

Cells = list[list[str]]
"""Rows of text, the heading first."""

COVERAGE = (
    "Brackets hold 95% intervals. Cost, makespan and regret cover the common episodes: those won by every "
    "method that won any. Success and penalised cost cover all episodes, a failure costing agents x "
    "max_cycles. Collisions cover the episodes played."
)
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


def figure(mean: float, low: float = math.nan, high: float = math.nan, digits: int = 2) -> str:
    mean, low, high = (
        round(value, digits) + 0.0 for value in (mean, low, high)
    )  # Adding 0.0 turns -0.0 into 0.0.
    if math.isnan(mean):
        return "-"
    return f"{mean:.{digits}f}" + ("" if math.isnan(low) else f" [{low:.{digits}f}, {high:.{digits}f}]")


def summary_cells(summary: pd.DataFrame, brief: bool = False) -> Cells:
    def interval(row: Any, name: str, digits: int) -> str:
        return figure(row[name], row[f"{name}_low"], row[f"{name}_high"], digits)

    rows = []
    for method, row in summary.iterrows():
        cells = {"method": str(method), **{name: figure(row[name]) for name in ("solved", "safe", "optimal")}}
        cells |= {"success": interval(row, "success", 2), "collisions": interval(row, "collisions", 2)}
        cells |= {name: interval(row, name, 1) for name in ("cost", "makespan", "regret")}
        cells |= {
            "common": f"{row['common']:.0f}/{row['episodes']:.0f}",
            "penalised": interval(row, "penalised_cost", 1),
        }
        cells |= {
            "plan s": figure(row["plan_seconds"], digits=3),
            "action µs": figure(row["action_seconds"] * 1e6, digits=0),
        }
        if brief:
            cells = {name: text for name, text in cells.items() if name not in ("safe", "makespan")}
            cells |= {name: cells[name].split()[0] for name in ("collisions", "regret", "penalised")}
        rows.append(cells)
    return [list(rows[0]), *(list(cells.values()) for cells in rows)]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def plain(cells: Cells) -> str:
    cells = [[_one_line(cell) for cell in row] for row in cells]
    widths = [max(map(cell_len, column)) for column in zip(*cells)]
    lines = (
        "  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths)) for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def markdown(cells: Cells) -> str:
    rows = [[re.sub(r"[\\`*_|<>&$~!\[\]]", r"\\\g<0>", _one_line(row[0])), *row[1:]] for row in cells]
    rows.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{COVERAGE}\n"


def latex(cells: Cells) -> str:
    escapes = str.maketrans(_LATEX | {"µ": r"$\mu$"})
    head, *body = (" & ".join(_one_line(cell).translate(escapes) for cell in row) + r" \\" for row in cells)
    columns = "l" + "r" * (len(cells[0]) - 1)
    lines = [
        f"% {COVERAGE}",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.copy()
    for name in table.columns:
        if pd.api.types.is_string_dtype(table[name]):
            table[name] = table[name].str.replace(r"^(\s*[=+\-@]|[\t\r])", r"'\1", regex=True)
    return table.to_csv(
        index=False, lineterminator="\r\n"
    )  # With both in the terminator, either gets quoted.
