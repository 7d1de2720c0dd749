"""The self-contained HTML page of a scorecard, and its chart."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evaluation.reporting.charts import bare, errors_of
from evaluation.reporting.failures import Causes, maps_of
from evaluation.reporting.report import data_uri, render, scene
from evaluation.reporting.statistics import EPISODE_KEY, has_raised, ran
from evaluation.results import Results
from ndmapf_env.render.picture import caption

TRACK_COLOURS = {"offline": "C0", "local": "C1", "messages": "C4", "team": "C2"}
_NAME_LENGTH = 28
_WORST_FIRST = {"efficiency": True, "home": True, "collisions": False}  # whether to sort upwards
_WORST_EPISODES = 2  # of each task
_MOST_POSITIONS = 210_000  # in one task's films


def draw_scores(axes: Any, overall: pd.DataFrame) -> None:
    overall = overall[overall["score"].notna()]
    mean, errors = errors_of(overall[["score", "score_low", "score_high"]].to_numpy().tolist())
    rows = np.arange(len(overall))
    colours = [TRACK_COLOURS.get(track, "grey") for track in overall["track"]]
    axes.barh(rows, mean, xerr=errors, color=colours, height=0.6)
    names = [f"{caption(name, _NAME_LENGTH)} ({track})" for name, track in overall["track"].items()]
    axes.set_yticks(rows, names, parse_math=False)
    axes.set(xlabel="score", xlim=(0, 1), ylim=(len(overall) - 0.5, -0.5))
    bare(axes)


def _replayable(results: Results) -> pd.DataFrame:
    rows = results.episodes[["method", "instance", "episode"]].itertuples(index=False)
    return results.episodes[[results.can_replay(*row) for row in rows]]


def _worst_episodes(results: Results, labels: list[str]) -> list[dict[str, Any]]:
    """Return the worst episodes, each beside the best baseline whose actions are stored."""
    episodes = _replayable(results)
    is_mine = episodes["method"].isin(labels)
    scores = results.episodes.groupby("method")["score"].mean()
    best = scores[episodes["method"][~is_mine].unique()].idxmax()
    theirs = episodes[episodes["method"] == best]
    mine = episodes[is_mine].sort_values(list(_WORST_FIRST), ascending=list(_WORST_FIRST.values()))
    mine = mine.merge(theirs[EPISODE_KEY])[:_WORST_EPISODES]
    scenes = []
    room = _MOST_POSITIONS
    for at, name in enumerate(mine["instance"]):
        own = mine[at : at + 1]
        rows = pd.concat([own, theirs.merge(own[EPISODE_KEY])])
        room -= rows["steps"].sum() * results.instances[name].num_agents
        if room >= 0:
            scenes.append(scene(name, results.instances[name], [rows], results.frames))
    return scenes


def _task(results: Results, labels: list[str]) -> dict[str, Any]:
    mine = ran(results.episodes[results.episodes["method"].isin(labels)])
    mine = mine[(mine["status"] != "unsupported") & ~has_raised(mine)]
    return {"causes": Causes.of(mine), "maps": maps_of(mine, results.instances, results.frames)}


def page(card: Any, labels: list[str]) -> str:
    """Return the page.

    `card` is a `Scorecard`, and `labels` name the scored method's trainings in its tasks.
    """
    figure = Figure(figsize=(8, 1 + 0.3 * len(card.overall)), layout="constrained")
    axes = figure.subplots()
    draw_scores(axes, card.overall)
    axes.set_xlabel(
        f"{card.overall_sections[0].title.partition(':')[0]}, collision mode: {card.on_collision}"
    )
    return render(
        "score.html",
        card=card,
        chart=data_uri(figure.savefig, "svg", "image/svg+xml"),
        tasks={name: _task(results, labels) for name, results in card.tasks.items()},
        scenes=[one for results in card.tasks.values() for one in _worst_episodes(results, labels)],
    )
