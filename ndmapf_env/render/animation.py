"""Episodes as an animated picture."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from PIL import Image, ImageDraw, PngImagePlugin

from ndmapf_env.files.storage import require_fitting_suffix, write_atomically
from ndmapf_env.model.instance import FilePath, Instance
from ndmapf_env.render.frame import Frame
from ndmapf_env.render.picture import Painter, caption, font

_CAPTION = 26
_GAP = 12
_MOST_PIXELS = 4e8  # Pillow holds all pictures until it writes them.


def _moments(
    painter: Painter, frames: list[Frame], time: int, glides: int
) -> Iterator[tuple[Image.Image, int]]:
    """Return the pictures of the step that ends at `time`, with their own times.

    A finished episode stands still.
    """
    now, before = (frames[min(at, len(frames) - 1)] for at in (time, max(time - 1, 0)))
    start, end = painter.points(before), painter.points(now)
    for glide in range(1, glides + 1):
        yield painter.draw(now, start + (end - start) * glide / glides), now.time


def write_gif(
    path: FilePath, instance: Instance, films: Mapping[str, list[Frame]], comment: str = ""
) -> None:
    """Write an animation. Several methods are shown side by side, or one above the other if the map is wide.

    A path that ends in .png gets an animated PNG.
    """
    require_fitting_suffix(path, ".gif", ".png")
    painter = Painter(instance)
    length = max(map(len, films.values()))
    width = painter.size[0]
    height = painter.size[1] + _CAPTION
    shift = (0, height + _GAP) if width > 1.5 * height else (width + _GAP, 0)
    size = width + shift[0] * (len(films) - 1), height + shift[1] * (len(films) - 1)
    glides = 3 if length <= 60 else 1
    stride = int(size[0] * size[1] * length * glides // _MOST_PIXELS) + 1
    pictures = []
    for time in sorted({*range(0, length, stride), length - 1}):
        for panels in zip(*(_moments(painter, frames, time, glides) for frames in films.values())):
            sheet = Image.new("RGB", size, "white")
            for at, (name, (panel, shown)) in enumerate(zip(films, panels)):
                sheet.paste(panel, (shift[0] * at, shift[1] * at + _CAPTION))
                text = f"{caption(name, 36)}   t = {shown}"
                ImageDraw.Draw(sheet).text((shift[0] * at + 2, shift[1] * at + 4), text, "black", font(15))
            pictures.append(sheet.quantize(256, Image.Quantize.FASTOCTREE))
    buffer = io.BytesIO()
    durations = [130 if glides > 1 else 90] * (len(pictures) - 1) + [1500]
    options: dict[str, Any] = {"format": "GIF", "comment": comment}
    if Path(path).suffix.lower() == ".png":
        pictures = [picture.convert("RGB") for picture in pictures]  # A PNG has one palette for all.
        options = {"format": "PNG", "pnginfo": PngImagePlugin.PngInfo()}
        options["pnginfo"].add_text("Comment", comment)
    pictures[0].save(buffer, save_all=True, append_images=pictures[1:], duration=durations, loop=0, **options)
    write_atomically(path, buffer.getvalue())
