"""Tables as text. Whatever users have named stays text in each format."""

import math
import re
import textwrap
from collections.abc import Sequence

import pandas as pd
from rich.cells import cell_len

Cells = list[list[str]]
"""Rows of text, the heading first."""

_FIGURE = re.compile(r"-?[\d.]+ \[-?[\d.]+, -?[\d.]+\]")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


def figure(mean: float, low: float = math.nan, high: float = math.nan, digits: int = 2) -> str:
    # Adding 0.0 turns -0.0 into 0.0.
    mean, low, high = (round(value, digits) + 0.0 for value in (mean, low, high))
    if math.isnan(mean):
        return "-"
    return f"{mean:.{digits}f}" + ("" if math.isnan(low) else f" [{low:.{digits}f}, {high:.{digits}f}]")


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
    rows = [[cell if _FIGURE.fullmatch(cell) else markdown_text(cell) for cell in row] for row in cells]
    rows.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex(cells: Cells, setting: str, notes: Sequence[str] = ()) -> str:
    """Return a LaTeX table. The `setting` is printed under the table. The `notes` are comments."""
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


def csv(table: pd.DataFrame) -> str:
    """Return a table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.copy()
    for name in table.columns:
        if pd.api.types.is_string_dtype(table[name]):
            table[name] = table[name].str.replace(r"^(\s*[=+\-@]|[\t\r])", r"'\1", regex=True)
    return table.to_csv(index=False, lineterminator="\r\n")  # Then text with either in it gets quoted.
