"""The self-contained HTML page of a run."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from evaluation.reporting import charts, overview, statistics, tables
from evaluation.reporting.curves import AXES
from evaluation.reporting.overview import Overview
from ndmapf_env import InputError, Instance
from ndmapf_env.render.frame import Frame
from ndmapf_env.render.picture import Painter, colour

_MOST_INSTANCES = 8
_EPISODES_EACH = 3
_MOST_POSITIONS = 400_000
_MOST_PAIRS = 28
_MOST_UNSOLVED = 200
_MOST_MAPS = 8
_COLLIDED = 1
_WRONG_TURN = 2
_IN_TRANSIT = 4
_PAUSED = 8
_HEADING = 16
_GONE = 128


Frames = Callable[[str, str, int], list[Frame]]
"""Those of a method, an instance and an episode."""


class Run(NamedTuple):
    episodes: pd.DataFrame
    jobs: pd.DataFrame
    overview: Overview
    instances: Mapping[str, Instance]
    frames: Frames


def data_uri(save: Callable[..., Any], kind: str, mime: str) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name that the font lacks still shows in the tables.
        save(buffer, format=kind)
    return f"data:{mime};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _pairs(episodes: pd.DataFrame) -> dict[tuple[str, str], pd.DataFrame]:
    """Return the paired differences by (method, baseline).

    With many methods, the first is the only baseline.
    """
    methods = episodes["method"].unique()
    pairs = list(combinations(methods, 2))
    shown = pairs if len(pairs) <= _MOST_PAIRS else pairs[: len(methods) - 1]
    return {(method, baseline): statistics.paired(episodes, method, baseline) for baseline, method in shown}


def _paired_measures(shown: Overview) -> list[str]:
    return ["success", "score", *["cost"] * shown.has_one_shot, *["throughput"] * shown.has_lifelong]


def _paired_cells(pairs: Mapping[tuple[str, str], pd.DataFrame], shown: Overview) -> tables.Cells:
    measures = _paired_measures(shown)
    rows = [["method", "minus", *measures, "both won"]]
    for pair, table in pairs.items():
        figures = [tables.figure(*table.loc[name, ["difference", "low", "high"]]) for name in measures]
        rows.append([*pair, *figures, str(table.loc["cost", "episodes"])])
    return rows if shown.has_one_shot else [row[:-1] for row in rows]


def _plots(
    run: Run, curves: Mapping[str, Figure], pairs: Mapping[tuple[str, str], pd.DataFrame]
) -> list[dict[str, str]]:
    """Return curves over whatever is swept, or else the differences between the methods."""
    figures = {f"Each method against the {AXES[x]}": figure for x, figure in curves.items()}
    if pairs:
        figures["Paired differences"] = charts.differences(pairs, _paired_measures(run.overview))
    if len(run.episodes):
        figures["Each method's profile of efficiency"] = charts.profiles(run.episodes)
    return [
        {"text": text, "uri": data_uri(one.savefig, "svg", "image/svg+xml")} for text, one in figures.items()
    ]


def _film(painter: Painter, frames: list[Frame], with_goals: bool) -> list[list[list[int]]]:
    """Return x, y and flags for each step and agent, and the goal's x and y if goals change."""
    film = []
    for frame in frames:
        flags = _COLLIDED * frame.collided + _IN_TRANSIT * (frame.progress > 0)
        flags += (
            _WRONG_TURN * (frame.missed >= 0)
            + _PAUSED * frame.paused
            + _HEADING * frame.heading
            + _GONE * frame.gone
        )
        goals = [painter.vertex_points(frame.goal)] if with_goals else []
        film.append(np.column_stack([painter.points(frame), flags, *goals]).round().astype(int).tolist())
    return film


def _note(row: Any) -> str:
    if not row.solved:
        return f"not solved: {row.status}"
    figure = f"throughput {row.throughput:.2f}" if row.on_goal == "next" else f"cost {row.cost:.0f}"
    verdict = "success" if row.success else "failure" if row.collisions else "cut off at the step limit"
    return f"{verdict}, {figure}, collisions {row.collisions:.0f}"


def _panel(frames_of: Frames, painter: Painter, row: Any) -> dict[str, Any]:
    frames = []
    with suppress(InputError):  # It was not played, or its actions were not kept.
        frames = frames_of(row.method, row.instance, row.episode)
    return {
        "episode": int(row.episode),
        "method": row.method,
        "note": _note(row),
        "film": _film(painter, frames, row.on_goal == "next"),
    }


def _scenes(run: Run) -> list[dict[str, Any]]:
    """Return the first episodes of instances from across the run, as many as keep the page small."""
    names = list(run.instances)
    chosen = [
        names[at] for at in sorted({round(at) for at in np.linspace(0, len(names) - 1, _MOST_INSTANCES)})
    ]
    shown = dict[str, list[pd.DataFrame]]()
    room = _MOST_POSITIONS
    for episode in range(_EPISODES_EACH):
        candidates = run.episodes[run.episodes["episode"] == episode].drop_duplicates(["method", "instance"])
        for name in reversed(chosen):  # A sweep's largest instances come last.
            rows = candidates[candidates["instance"] == name]
            size = rows["steps"].sum() * run.instances[name].num_agents
            if len(rows) and size <= room and len(shown.get(name, [])) == episode:
                shown.setdefault(name, []).append(rows)
                room -= size
    return [scene(name, run.instances[name], shown[name], run.frames) for name in chosen if name in shown]


def scene(name: str, instance: Instance, episodes: list[pd.DataFrame], frames_of: Frames) -> dict[str, Any]:
    """Return what the player needs. Each of the `episodes` has a row for each method."""
    painter = Painter(instance)
    picture = painter.floor if episodes[0]["on_goal"].iloc[0] == "next" else painter.background
    return {
        "name": name,
        "size": painter.size,
        "radius": painter.radius,
        "colours": [colour(agent) for agent in range(instance.num_agents)],
        "background": data_uri(picture.save, "png", "image/png"),
        "episodes": [[_panel(frames_of, painter, row) for row in rows.itertuples()] for rows in episodes],
    }


def render(template: str, **values: Any) -> str:
    templates = Environment(loader=PackageLoader("evaluation.reporting", "."), autoescape=True)
    return templates.get_template(template).render(**values)


def page(run: Run, curves: Mapping[str, Figure]) -> str:
    """Return the report. `curves` has a figure for each swept column."""
    # The differences and the profiles cover all instances, so a sweep has neither.
    is_a_sweep = run.overview.summary.index.nlevels > 1
    drawn = run._replace(episodes=run.episodes[:0] if is_a_sweep else statistics.measured(run.episodes))
    pairs = _pairs(drawn.episodes)
    unsolved = run.jobs[run.jobs["status"] != "solved"]
    maps = [name for name in run.jobs["map"].unique() if name]
    return render(
        "report.html",
        main=overview.main_cells(run.overview),
        ranking=overview.pair_cells(run.overview),
        details=overview.detail_cells(run.overview),
        setting=run.overview.setting,
        legend=overview.main_legend(run.overview),
        detail_legend=overview.detail_legend(run.overview),
        cautions=run.overview.notes,
        methods=run.jobs["method"].nunique(),
        scenarios=run.jobs["scenario"].nunique(),
        instances=len(run.instances),
        maps=maps if len(maps) <= _MOST_MAPS else [f"{len(maps)} maps"],
        plots=_plots(drawn, curves, pairs),
        pairs=_paired_cells(pairs, run.overview),
        unsolved=unsolved[:_MOST_UNSOLVED].to_dict("records"),
        more_unsolved=max(len(unsolved) - _MOST_UNSOLVED, 0),
        scenes=_scenes(run),
    )
