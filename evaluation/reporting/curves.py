"""The curves of a sweep: measures against one parameter, with a panel for each other setting."""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure

from evaluation.outputs import PICTURE_MARK
from evaluation.reporting.charts import add_legend, bare, errors_of
from evaluation.reporting.estimator import Estimator
from evaluation.reporting.parameters import is_absent
from evaluation.reporting.statistics import measured
from ndmapf_env.render.picture import caption

AXES = {
    "agents": "number of agents",
    "delay": "delay probability p",
    "extra": "length of a delay in steps",
    "wrong_turn": "wrong-turn probability p",
    "pause": "pause probability p",
    "pause_steps": "length of a pause in steps",
    "actual_delay": "actual delay probability p",
    "actual_wrong_turn": "actual wrong-turn probability p",
    "actual_pause": "actual pause probability p",
}
"""The columns that make a natural x-axis, with their labels."""

MEASURES = ("score", "success", "home", "efficiency", "throughput", "collisions", "penalised_cost")
_MARKERS = "osD^vP*X"
_MOST_PANELS = 24
_PANELS_IN_A_ROW = 4
_MOST_TICKS = 10
_TITLE_LENGTH = 44


def _panels(episodes: pd.DataFrame, by: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Split the episodes by the columns. Those without delays, say, belong in the panel of each length."""
    panels = {"": episodes}
    for column in by:
        split = {}
        for title, rows in panels.items():
            absent = is_absent(rows[column])
            for value in sorted(rows[column][~absent].unique()):
                split[f"{title}, {column} = {value}".lstrip(", ")] = rows[absent | (rows[column] == value)]
            if absent.all():
                split[title] = rows
        panels = split
    return panels


def fits_a_page(episodes: pd.DataFrame, by: Sequence[str]) -> bool:
    return len(_panels(episodes, by)) <= _MOST_PANELS


def _draw(axes: Any, episodes: pd.DataFrame, x: str, measure: str, methods: list[str]) -> None:
    is_numeric = pd.api.types.is_numeric_dtype(episodes[x])
    values = np.sort(episodes[x].unique()) if is_numeric else episodes[x].unique()
    positions = values.astype(float) if is_numeric else np.arange(len(values), dtype=float)
    nudge = (np.ptp(positions) or 1) / 120  # This keeps equal points apart.
    groups = {value: measured(rows) for value, rows in episodes.groupby(x)}
    for at, method in enumerate(methods):
        points = [groups[value][groups[value]["method"] == method] for value in values]
        found = [Estimator.of(rows).mean(rows, measure) for rows in points]
        style = {"marker": _MARKERS[at % len(_MARKERS)], "markersize": 4, "elinewidth": 0.6}
        axes.errorbar(positions + (at - (len(methods) - 1) / 2) * nudge, *errors_of(found), **style)
    axes.set(xlabel=AXES.get(x, x), ylabel=measure.replace("_", " "))
    if not is_numeric:
        axes.set_xticks(positions, [caption(str(value), _TITLE_LENGTH) for value in values], parse_math=False)
    elif len(values) <= _MOST_TICKS:
        axes.set_xticks(positions)
    bare(axes)


def curves(episodes: pd.DataFrame, x: str, by: Sequence[str], measures: Sequence[str], caveat: str) -> Figure:
    """Draw each measure against `x`, in a panel for each setting of `by`. The `caveat` goes underneath."""
    panels = _panels(episodes, by)
    methods = list(episodes["method"].unique())
    width = min(len(panels) if len(panels) > 1 else len(measures), _PANELS_IN_A_ROW)
    slots = math.ceil(len(panels) / width) * width if len(panels) > 1 else 1  # for each measure
    height = math.ceil(slots * len(measures) / width)
    figure = Figure(figsize=(2 + 3.2 * width, 0.3 + 2.7 * height), layout="constrained")
    for number, measure in enumerate(measures):
        first = None
        for at, (title, rows) in enumerate(panels.items()):
            axes = figure.add_subplot(height, width, number * slots + at + 1, sharey=first)
            first = first or axes
            _draw(axes, rows, x, measure, methods)
            lines = [caption(part, _TITLE_LENGTH) for part in textwrap.wrap(title, _TITLE_LENGTH)]
            axes.set_title("\n".join(lines), fontsize=9, parse_math=False)
        axes.set_ylim(-0.03, max(axes.get_ylim()[1], 1.03))
    add_legend(figure, figure.axes[0].containers, methods)
    figure.supxlabel(caveat, fontsize=8, color="0.35", parse_math=False)
    return figure


def as_file(figure: Figure, kind: str) -> bytes:
    """Return a "pdf" or "png" file without a date, and with fonts that publishers accept."""
    buffer = io.BytesIO()
    metadata: dict[str, Any] = {"Creator": PICTURE_MARK} | ({"CreationDate": None} if kind == "pdf" else {})
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name that the font lacks still shows in the tables.
        figure.savefig(buffer, format=kind, dpi=150, metadata=metadata)
    return buffer.getvalue()
