"""The self-contained HTML page of a scorecard, and its chart."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evaluation.reporting.charts import bare, errors_of
from evaluation.reporting.report import data_uri, render, scene
from evaluation.reporting.tables import Cells
from evaluation.results import Results
from ndmapf_env.render.picture import caption

TRACK_COLOURS = {"offline": "C0", "local": "C1", "team": "C2"}
_NAME_LENGTH = 28  # of one task's films
_MOST_POSITIONS = 150_000  # of one task's films


def draw_scores(axes: Any, overall: pd.DataFrame) -> None:
    mean, errors = errors_of(overall[["score", "score_low", "score_high"]].to_numpy().tolist())
    rows = np.arange(len(overall))
    colours = [TRACK_COLOURS.get(track, "grey") for track in overall["track"]]
    axes.barh(rows, mean, xerr=errors, color=colours, height=0.6)
    names = [f"{caption(name, _NAME_LENGTH)} ({track})" for name, track in overall["track"].items()]
    axes.set_yticks(rows, names, parse_math=False)
    axes.set(xlabel="score: the mean efficiency", xlim=(0, 1), ylim=(len(overall) - 0.5, -0.5))
    bare(axes)


def _first_episodes(tasks: Mapping[str, Results]) -> list[dict[str, Any]]:
    scenes = []
    for results in tasks.values():
        name, instance = next(iter(results.instances.items()))
        rows = results.episodes.query("instance == @name and episode == 0 and solved")
        if 0 < rows["steps"].sum() * instance.num_agents <= _MOST_POSITIONS:
            scenes.append(scene(name, instance, [rows], results.frames))
    return scenes


def page(
    name: str,
    overall: pd.DataFrame,
    sections: Sequence[tuple[str, Cells]],
    notes: Sequence[str],
    tasks: Mapping[str, Results],
) -> str:
    figure = Figure(figsize=(8, 0.8 + 0.3 * len(overall)), layout="constrained")
    draw_scores(figure.subplots(), overall)
    chart = data_uri(figure.savefig, "svg", "image/svg+xml")
    return render(
        "score.html", name=name, sections=sections, notes=notes, chart=chart, scenes=_first_episodes(tasks)
    )
