"""The env's render modes."""

from typing import Any

import numpy as np

from ndmapf_env.arrays import Array
from ndmapf_env.model.instance import Instance
from ndmapf_env.render.frame import Frame
from ndmapf_env.render.text import as_text

RENDER_MODES = ("ansi", "rgb_array", "human")
FRAMES_A_SECOND = 4


def fitted(picture: Array, shape: tuple[int, ...]) -> Array:
    """Return a picture of this shape. The given one is scaled to fit, and gets a white margin."""
    if picture.shape == shape:
        return picture
    from PIL import Image, ImageOps

    return np.array(ImageOps.pad(Image.fromarray(picture), (shape[1], shape[0]), color="white"))


class Screen:
    def __init__(self, fps: Any) -> None:
        self._pause = 1 / fps
        self._painter: Any = None
        self._window: Any = None

    def show(self, instance: Instance, frame: Frame, mode: str) -> Array | str | None:
        if mode == "ansi":
            return as_text(instance, frame)
        from ndmapf_env.render.picture import Painter

        if self._painter is None or self._painter.instance is not instance:
            self._painter = Painter(instance)
        if mode == "rgb_array":
            return np.array(self._painter.draw(frame))
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure("ndmapf").add_axes((0, 0, 1, 1))
        if self._window.figure.canvas.required_interactive_framework is None:
            print(as_text(instance, frame))  # There is no display to open a window on.
            return None
        self._window.clear()
        self._window.set_axis_off()
        self._window.imshow(self._painter.draw(frame))
        pyplot.pause(self._pause)
        return None

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window.figure)
            self._window = None
