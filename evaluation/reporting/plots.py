"""A picture of a solution. It is made without pyplot, so it needs no display."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ndmapf_env.checks import check_int
from ndmapf_env.render.picture import Painter
from planners import Solution
from planners.budget import Budget
from planners.lowlevel.solver import LowLevelSolver
from planners.policy import PLACE_MASK, TIME_SHIFT


def plot_presence(solution: Solution, times: Sequence[int] | None = None) -> Figure:
    """Draw where each agent can be over time.

    A darker cell is more likely, and every possible cell is coloured.

    Args:
        solution: The solution of an offline planner.
        times: The times to draw. By default it draws up to six, spread over the episode.

    Returns:
        A Matplotlib figure with one panel for each time.
    """
    instance = solution.instance
    low_level = LowLevelSolver(instance, Budget.unlimited())
    painter = Painter(instance)
    presences = [
        low_level.trace(agent, policy, policy.horizon).presence
        for agent, policy in enumerate(solution.policies)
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
        check_int(time, "time", 0)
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
