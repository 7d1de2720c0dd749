"""The report's charts. They are made without pyplot, so they need no display and touch no global state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evaluation.reporting.intervals import Estimate
from ndmapf_env.render.picture import caption

_MEASURES = {
    "success": "success",
    "score": "score",
    "throughput": "throughput",
    "cost": "cost, where both won",
}
_DASHES = ("-", "--", "-.", ":")
_NAME_LENGTH = 28
_PROFILE_POINTS = 300


def bare(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Add a legend.

    Names are set afterwards, because Matplotlib would read some as formulas and hide others.
    """
    legend = figure.legend(handles, ["method"] * len(names), loc="outside right upper", frameon=False)
    for text, name in zip(legend.get_texts(), names):
        text.set(text=caption(name, _NAME_LENGTH), parse_math=False)


def errors_of(estimates: Sequence[Estimate]) -> tuple[Any, Any]:
    """Return the means, and how far their intervals reach below and above."""
    mean, low, high = np.array(estimates, float).T
    return mean, np.nan_to_num([mean - low, high - mean]).clip(0)


def differences(pairs: Mapping[tuple[str, str], pd.DataFrame], measures: Sequence[str]) -> Figure:
    """Draw each method minus its baseline, with the interval."""
    figure = Figure(figsize=(11, 0.9 + 0.3 * len(pairs)), layout="constrained")
    rows = np.arange(len(pairs))
    for axes, measure in zip(figure.subplots(1, len(measures), sharey=True), measures):
        mean, errors = errors_of(
            [table.loc[measure, ["difference", "low", "high"]] for table in pairs.values()]
        )
        axes.axvline(0, color="0.6", linewidth=0.8)
        axes.errorbar(mean, rows, xerr=errors, fmt="o", markersize=4)
        axes.set(xlabel=f"difference in {_MEASURES[measure]}", ylim=(len(pairs) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(5))
        bare(axes)
    labels = [" − ".join(caption(name, _NAME_LENGTH) for name in pair) for pair in pairs]
    figure.axes[0].set_yticks(rows, labels, parse_math=False)
    return figure


def profiles(episodes: pd.DataFrame) -> Figure:
    """Draw, for each level of efficiency, the share of a method's episodes that reach it."""
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    won = episodes["efficiency"][episodes["efficiency"] > 0]
    levels = (
        np.linspace(0.97 * won.min(), 1.02 * won.max(), _PROFILE_POINTS) if len(won) else np.array([0.01, 1])
    )
    for at, (_, own) in enumerate(episodes.groupby("method", sort=False)):
        reached = np.sort(own["efficiency"].dropna().to_numpy())
        shares = 1 - reached.searchsorted(levels) / len(reached) if len(reached) else levels * np.nan
        axes.plot(levels, shares, linestyle=_DASHES[at % len(_DASHES)])
    axes.set(xlabel="efficiency", ylabel="share of episodes at least that high", ylim=(-0.03, 1.03))
    bare(axes)
    add_legend(figure, axes.lines, list(episodes["method"].unique()))
    return figure
