"""Plots. They are made without pyplot, so they need no display and touch no global state."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ndmapf_env.checks import whole
from ndmapf_env.render.picture import Painter
from planners import Solution
from planners.budget import Budget
from planners.lowlevel.router import Router
from planners.policy import PLACE_MASK, TIME_SHIFT

_AXES = {"agents": "agents", "delay": "delay probability p", "wrong_turn": "wrong-turn probability p"}
_MEASURES = {"success": "success rate", "cost": "sum of costs, common episodes"}


def plot_trend(summary: pd.DataFrame, against: str) -> Figure:
    """Success and cost against one column, from `results.summary(by=against)`."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    methods = list(summary.index.unique("method"))
    for axes, (measure, label) in zip(figure.subplots(1, 2), _MEASURES.items()):
        values = summary.index.unique(against).to_numpy(float)
        step = (np.ptp(values) or 1) / 60
        for at, method in enumerate(methods):
            rows = summary.xs(method, level="method")
            errors = np.nan_to_num(
                [rows[measure] - rows[f"{measure}_low"], rows[f"{measure}_high"] - rows[measure]]
            )
            # Methods are nudged apart so that equal points stay visible.
            axes.errorbar(
                values + (at - (len(methods) - 1) / 2) * step,
                rows[measure],
                errors.clip(0),
                marker="osD^v"[at % 5],
                capsize=2,
            )
        axes.set(xlabel=_AXES[against], ylabel=label, xticks=values)
        if len(values) == 1:
            axes.set_xlim(values[0] - 0.3, values[0] + 0.3)
        axes.spines[["top", "right"]].set_visible(False)
    handles: Any = figure.axes[0].containers
    legend = figure.legend(handles, ["method"] * len(methods), loc="outside right upper", frameon=False)
    for text, method in zip(legend.get_texts(), methods):
        text.set(text="".join(filter(str.isprintable, method))[:40], parse_math=False)
    return figure


def plot_presence(solution: Solution, times: Sequence[int] | None = None) -> Figure:
    """Where each agent can be at each of `times`. Darker is likelier, and all that is possible shows."""
    instance = solution.instance
    router, painter = Router(instance, Budget(math.inf, math.inf)), Painter(instance)
    presences = [
        router.trace(agent, policy, policy.horizon).presence for agent, policy in enumerate(solution.policies)
    ]
    if times is None:
        last = max(
            int(
                presence.keys[(presence.mass > 1e-3) & (presence.keys & PLACE_MASK != presence.goal)].max(
                    initial=0
                )
            )
            for presence in presences
        )
        times = sorted({round(time) for time in np.linspace(0, last >> TIME_SHIFT, 6)})
    width, height = painter.size
    columns = min(len(times), 2 if width > 1.5 * height else 3)
    rows = math.ceil(len(times) / columns)
    figure = Figure(figsize=(12, 12 / columns * rows * (height / width + 0.08)), layout="constrained")
    for at, time in enumerate(times):
        whole(time, "time", 0)
        now = [presence.keys >> TIME_SHIFT == time for presence in presences]
        clouds = [
            (presence.keys[mask] & PLACE_MASK, presence.mass[mask])
            if mask.any()
            else (presence.tail, 1.0 * (presence.tail == presence.goal))
            for presence, mask in zip(presences, now)
        ]
        axes = figure.add_subplot(rows, columns, at + 1, title=f"t = {time}")
        axes.imshow(painter.clouds(clouds))
        axes.set_axis_off()
    return figure
