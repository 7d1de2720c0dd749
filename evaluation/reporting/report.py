"""The self-contained HTML page of a run."""

import base64
import io
import warnings
from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader

from evaluation.reporting import tables
from evaluation.reporting.plots import plot_trend
from ndmapf_env.render.frame import Frame
from ndmapf_env.render.picture import Painter, colour

if TYPE_CHECKING:
    from evaluation.results import Results

Replayer = Callable[[str, str, int], list[Frame]]
_MOST_INSTANCES, _EPISODES_EACH, _MOST_POSITIONS = 8, 3, 400_000
_MOST_PAIRS = 28


def _data_uri(save: Callable[..., Any], kind: str, mime: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph"
        )  # A name in a script that the font lacks still shows in the tables.
        save(buffer, format=kind)
    return f"data:{mime};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _plots(results: "Results") -> list[dict[str, str]]:
    columns = ["agents", "delay", "wrong_turn"]
    shown = [name for name in columns if name == "agents" or results.jobs[name].any()]
    figures = {name: plot_trend(results.summary(by=name), name) for name in shown}
    return [
        {"against": name, "uri": _data_uri(figure.savefig, "svg", "image/svg+xml")}
        for name, figure in figures.items()
    ]


def _pairs(results: "Results") -> tables.Cells:
    pairs = list(combinations(results.methods, 2))
    rows = [["method", "minus", "success", "collisions", "cost", "makespan", "episodes both won"]]
    for baseline, method in pairs if len(pairs) <= _MOST_PAIRS else pairs[: len(results.methods) - 1]:
        found = results.paired(method, baseline)
        figures = [tables.figure(*found.loc[name, ["difference", "low", "high"]]) for name in rows[0][2:6]]
        rows.append([method, baseline, *figures, str(found.loc["cost", "episodes"])])
    return rows


def _film(painter: Painter, frames: list[Frame]) -> list[list[list[int]]]:
    """For each step and agent: x, y, and flags for a collision (1), a wrong turn (2) and transit (4)."""
    return [
        np.column_stack(
            [
                painter.points(frame).round(),
                frame.collided + 2 * (frame.missed >= 0) + 4 * (frame.progress > 0),
            ]
        )
        .astype(int)
        .tolist()
        for frame in frames
    ]


def _scenes(results: "Results", replayer: Replayer) -> list[dict[str, Any]]:
    """The first episodes of instances from across the run, as many as keep the page small."""
    names, scenes, room = list(results.instances), [], _MOST_POSITIONS
    for name in (
        names[at] for at in sorted({round(at) for at in np.linspace(0, len(names) - 1, _MOST_INSTANCES)})
    ):
        instance, rows = results.instances[name], results.episodes[results.episodes["instance"] == name]
        painter, episodes = Painter(instance), []
        for episode, played in rows[rows["episode"] < _EPISODES_EACH].groupby("episode"):
            if (size := played["steps"].sum() * instance.num_agents) > room:
                break
            room -= size
            episodes.append(
                [
                    {
                        "note": _note(row),
                        "film": _film(painter, replayer(row.method, name, episode)) if row.solved else [],
                    }
                    for row in played.itertuples()
                ]
            )
        if episodes:
            colours = [colour(agent) for agent in range(instance.num_agents)]
            background = _data_uri(painter.background.save, "png", "image/png")
            scenes.append(
                {
                    "name": name,
                    "size": painter.size,
                    "radius": painter.radius,
                    "colours": colours,
                    "background": background,
                    "episodes": episodes,
                }
            )
    return scenes


def _note(row: Any) -> str:
    if not row.solved:
        return f"not solved: {row.status}"
    return f"{'success' if row.success else 'failure'}, cost {row.cost:.0f}, collisions {row.collisions:.0f}"


def page(results: "Results", summary: pd.DataFrame, replayer: Replayer) -> str:
    templates = Environment(loader=PackageLoader("evaluation.reporting", "."), autoescape=True)
    return templates.get_template("report.html").render(
        summary=tables.summary_cells(summary),
        coverage=tables.COVERAGE,
        scenarios=results.jobs["scenario"].nunique(),
        instances=len(results.instances),
        maps=[name for name in results.jobs["map"].unique() if name],
        plots=_plots(results),
        pairs=_pairs(results),
        unsolved=results.jobs[results.jobs["status"] != "solved"].to_dict("records"),
        player={"methods": results.methods, "scenes": _scenes(results, replayer)},
    )
