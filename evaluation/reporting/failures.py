"""Why a method lost its episodes, and where on the map."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from PIL import Image, ImageDraw

from evaluation.reporting.report import Frames, data_uri
from evaluation.reporting.statistics import has_collided, is_cut_off
from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.render.picture import Painter

_MOST_MAPS = 3
_MOST_EPISODES = 40  # on one map
_COLLISION = (224, 0, 0, 170)
_STRANDED = (20, 90, 220, 255)
_SMALLEST_MARK = 0.45  # of an agent's radius
_LARGEST_MARK = 1.3


class Causes(NamedTuple):
    """Counts of episodes."""

    episodes: int
    collisions: int
    timeouts: int
    unplayed: int  # for want of a plan, or at the job's time limit

    @classmethod
    def of(cls, episodes: pd.DataFrame) -> "Causes":
        lost = has_collided(episodes), is_cut_off(episodes), ~episodes["solved"]
        return cls(len(episodes), *(int(flags.sum()) for flags in lost))


class Places(NamedTuple):
    """Counts of agents, by vertex. One that collides on an edge counts on the vertex that it left."""

    collided: IntArray
    stranded: IntArray  # not at the goal at the step limit


def places_of(failures: pd.DataFrame, vertices: int, frames_of: Frames) -> Places:
    """Count where the agents collided and got stuck in the `failures`, which are episodes on one map."""
    places = Places(np.zeros(vertices, int), np.zeros(vertices, int))
    for row in failures.itertuples():
        with suppress(InputError):  # Its actions were not kept.
            frames = frames_of(row.method, row.instance, row.episode)
            for frame in frames:
                np.add.at(places.collided, frame.origin[frame.collided], 1)
            if not row.collisions:
                last = frames[-1]
                np.add.at(places.stranded, last.origin[(last.origin != last.goal) | (last.progress > 0)], 1)
    return places


def _picture(instance: Instance, places: Places) -> Image.Image:
    painter = Painter(instance)
    image = painter.floor.copy()
    pen = ImageDraw.Draw(image, "RGBA")
    styles: list[dict[str, Any]] = [{"fill": _COLLISION}, {"outline": _STRANDED, "width": 2}]
    for counts, style in zip(places, styles):
        vertices = np.flatnonzero(counts)
        sizes = np.interp(
            np.sqrt(counts[vertices] / max(counts.max(), 1)), (0, 1), (_SMALLEST_MARK, _LARGEST_MARK)
        )
        for point, radius in zip(painter.vertex_points(vertices), sizes * painter.radius):
            pen.ellipse([*(point - radius), *(point + radius)], **style)
    return image


def maps_of(
    episodes: pd.DataFrame, instances: Mapping[str, Instance], frames_of: Frames
) -> list[dict[str, str]]:
    """Return a picture and a caption for each of the maps with the most failures."""
    failures = episodes[has_collided(episodes) | is_cut_off(episodes)]
    by_map = defaultdict(list)
    for name in failures["instance"].unique():
        by_map[instances[name].graph.fingerprint].append(name)
    groups = sorted(
        (failures[failures["instance"].isin(names)] for names in by_map.values()), key=len, reverse=True
    )
    maps = []
    for group in groups[:_MOST_MAPS]:
        shown = group[:_MOST_EPISODES]
        first = shown["instance"].iloc[0]
        picture = _picture(instances[first], places_of(shown, instances[first].graph.num_vertices, frames_of))
        where = f"of {first}" if shown["instance"].nunique() == 1 else "on this map"
        maps.append(
            {
                "caption": f"{len(shown)} lost episode(s) {where}",
                "uri": data_uri(picture.save, "png", "image/png"),
            }
        )
    return maps
