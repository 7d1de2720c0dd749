"""Frames as pictures."""

import colorsys
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.model.grid import STEPS, Grid
from ndmapf_env.model.instance import Instance
from ndmapf_env.render.frame import Frame
from ndmapf_env.render.layout import positions_of

_FLOOR = "#ffffff"
_WALL = "#aab1bd"
_RISKY = "#ffe3a3"
_LINE = "#dde1e8"
_INK = "#1f2430"
_MISSED = "#f08c00"
_COLLISION = "#e00000"
_GRAPH_PIXELS = 560
_SHADES = (_FLOOR, _WALL, _RISKY, _LINE)


@cache
def colour(agent: int) -> str:
    """Return an agent's colour.

    Hues are a golden angle apart, without the reds and oranges that mark trouble.
    """
    hue = 0.16 + 0.76 * ((0.58 + agent * 0.618034) % 1)
    return (
        "#"
        + bytes(int(255 * part) for part in colorsys.hsv_to_rgb(hue, 0.85, (0.8, 0.55)[agent // 2 % 2])).hex()
    )


@cache
def font(size: int) -> Any:
    return ImageFont.load_default(size)


def caption(name: Any, length: int) -> str:
    """Return a name on one line, without what cannot be drawn."""
    return "".join(filter(str.isprintable, " ".join(str(name).split())))[:length]


def _box(point: FloatArray, radius: float) -> list[float]:
    return [*(point - radius).tolist(), *(point + radius).tolist()]


def _with_even_sides(image: Image.Image) -> Image.Image:
    """Pad a picture to even sides, which the usual video format needs."""
    larger = Image.new("RGB", (image.width + image.width % 2, image.height + image.height % 2), _FLOOR)
    larger.paste(image)
    return larger


class Painter:
    """Draws one instance. `floor` has the map and the risky places, and `background` the first goals too."""

    def __init__(self, instance: Instance) -> None:
        graph = instance.graph
        self.instance = instance
        self.floor = _with_even_sides(self._grid(graph) if isinstance(graph, Grid) else self._graph())
        self.size = self.floor.size
        self.background = self._with_goals(instance.goal_indices)

    def _with_goals(self, goals: IntArray) -> Image.Image:
        image = self.floor.copy()
        pen = ImageDraw.Draw(image)
        width = max(round(self.radius / 6), 1)
        for agent, goal in enumerate(self._at[goals]):
            pen.rectangle(_box(goal, self.radius * 1.1), outline=colour(agent), width=width)
            self._label(pen, goal, agent, colour(agent))
        return image

    def _grid(self, graph: Grid) -> Image.Image:
        height, width = graph.obstacles.shape
        cell = int(np.clip(1300 // max(width, 1.5 * height), 1, 44))
        self.radius = max(cell * 0.36, 3.5)
        self._at = (graph.cells[:, ::-1] + 0.5) * cell
        kinds = graph.obstacles.astype(np.uint8)
        kinds[tuple(graph.cells[graph.marked].T)] = _SHADES.index(_RISKY)
        kinds = kinds.repeat(cell, 0).repeat(cell, 1)
        if cell >= 12:
            kinds[::cell] = kinds[:, ::cell] = kinds[-1] = kinds[:, -1] = _SHADES.index(_LINE)
        shades = np.array([ImageColor.getrgb(shade) for shade in _SHADES], np.uint8)
        return Image.fromarray(shades[kinds])

    def _graph(self) -> Image.Image:
        graph = self.instance.graph
        points = positions_of(graph)[:, ::-1]
        self.radius = float(np.clip(70 / np.sqrt(graph.num_vertices), 3.5, 14))
        self._at = (points - points.min(0)) * (_GRAPH_PIXELS / (np.ptp(points, axis=0).max() or 1)) + 50
        image = Image.new("RGB", tuple((self._at.max(0) + 50).astype(int).tolist()), _FLOOR)
        pen = ImageDraw.Draw(image)
        uncertain = np.diff(graph.outcomes.first).reshape(graph.num_vertices, -1) > 1
        for vertex, action in np.argwhere(graph.outcomes.intended >= 0):
            tail, head = self._at[[vertex, graph.outcomes.intended[vertex, action]]]
            if length := np.linalg.norm(head - tail):
                shade = "#e8b64c" if uncertain[vertex, action] else _WALL
                along = (head - tail) / length * self.radius
                tip = head - 1.3 * along
                across = along[::-1] * (0.4, -0.4)
                pen.line([*tail, *head], shade, 2)
                pen.polygon([*tip, *(tip - along + across), *(tip - along - across)], shade)
        for name, point, risky in zip(graph.names, self._at, graph.risky):
            pen.ellipse(_box(point, self.radius * 0.7), _RISKY if risky else _FLOOR, _WALL)
            if graph.num_vertices <= 60:
                pen.text(
                    (point[0], point[1] - self.radius * 1.4),
                    caption(name, 16),
                    _INK,
                    font(12),
                    "mb",
                )
        return image

    def _label(self, pen: ImageDraw.ImageDraw, point: FloatArray, agent: int, shade: str) -> None:
        if self.radius >= 8:
            pen.text((point[0], point[1]), str(agent), shade, font(round(self.radius)), "mm")

    def points(self, frame: Frame) -> FloatArray:
        """Return each agent's pixel as (x, y)."""
        origin, target = self._at[frame.origin], self._at[frame.target]
        return origin + (target - origin) * frame.progress[:, None]

    def vertex_points(self, vertices: IntArray) -> FloatArray:
        return self._at[vertices]

    def draw(self, frame: Frame, points: FloatArray | None = None) -> Image.Image:
        """Draw a frame.

        A hollow agent is in transit. An orange ring marks a wrong turn, an orange square a pause, and a red
        cross a collision. A dark tip shows a heading.
        """
        has_first_goals = np.array_equal(frame.goal, self.instance.goal_indices)
        image = self.background.copy() if has_first_goals else self._with_goals(frame.goal)
        points = self.points(frame) if points is None else points
        pen = ImageDraw.Draw(image)
        width = max(round(self.radius / 4), 1)
        for agent, point in enumerate(points):
            if frame.gone[agent]:
                continue
            fill, ink = (_FLOOR, colour(agent)) if frame.progress[agent] else (colour(agent), _FLOOR)
            if frame.missed[agent] >= 0:
                pen.line([*point, *self._at[frame.missed[agent]]], _MISSED, width)
                pen.ellipse(_box(point, self.radius + width + 1), _MISSED)
            if frame.paused[agent]:
                pen.rectangle(_box(point, self.radius + width), _MISSED)
            if frame.heading[agent]:
                along = STEPS[frame.heading[agent], ::-1] * self.radius
                base = point + 0.5 * along
                across = 0.85 * along[::-1]
                pen.polygon([*(point + 1.6 * along), *(base + across), *(base - across)], _INK)
            pen.ellipse(_box(point, self.radius), fill, colour(agent), width)
            self._label(pen, point, agent, ink)
        for point in points[frame.collided]:
            left, top, right, bottom = _box(point, max(self.radius * 1.2, 7))
            pen.line([left, top, right, bottom], _COLLISION, width + 1)
            pen.line([left, bottom, right, top], _COLLISION, width + 1)
        return image

    def clouds(self, presences: Sequence[tuple[IntArray, FloatArray]]) -> Image.Image:
        """Draw the places where each agent can be, shaded by their probabilities."""
        image = self.background.copy()
        graph = self.instance.graph
        pen = ImageDraw.Draw(image, "RGBA")
        spots = np.concatenate([self._at, self._at[graph.edges].mean(axis=1)])
        for agent, (places, masses) in enumerate(presences):
            for place, mass in zip(places, masses):
                shade = (*ImageColor.getrgb(colour(agent)), round(50 + 205 * min(mass, 1) ** 0.7))
                pen.ellipse(
                    _box(spots[place], self.radius * (1 if place < graph.num_vertices else 0.4)), shade
                )
        return image
