"""Maps as pictures, with one pixel for each cell."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ndmapf_env.arrays import Array, BoolArray
from ndmapf_env.checks import InputError
from ndmapf_env.files.map_text import check_size
from ndmapf_env.files.storage import read_bytes

UNMAPPED = 205
"""The grey in which ROS saves the space that a robot has not seen."""

_DARK = 128  # of 255
_NEARLY_WHITE = 230
_UNMAPPED_SHARE = 0.25  # of the light greys. Blurred edges have many shades, and a robot's map has one.
_JPEG_NOISE = 2
_BITS_PER_SAMPLE, _PHOTOMETRIC = 258, 262  # tags of a TIFF file
_WHITE_IS_ZERO = 0


@contextmanager
def picture_in(path: Path) -> Iterator[Any]:
    """Open a picture. Errors in reading it name the file."""
    from PIL import Image

    content = io.BytesIO(read_bytes(path))
    try:
        yield Image.open(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, EOFError, SyntaxError, MemoryError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: this is damaged, too large or no {path.suffix} file ({error}).") from None


def _white_of(picture: Any) -> int:
    """Return the value of white in a picture of more than 8 bits. It raises where viewers disagree."""
    tags = getattr(picture, "tag_v2", {})
    if picture.mode.startswith("I;16") and tags.get(_PHOTOMETRIC) != _WHITE_IS_ZERO:
        return (1 << int(np.ravel(tags.get(_BITS_PER_SAMPLE, 16))[0])) - 1
    if picture.mode == "I" and picture.format in ("PNG", "PPM"):  # Pillow scales those to 16 bits.
        return (1 << 16) - 1
    if picture.format is None and np.min(picture) >= 0 and 1 < np.max(picture) <= 255:  # as Pillow shows it
        return 255
    raise InputError(
        f"It is not clear which value is white in this picture of the mode {picture.mode}. Save it with 8 or "
        "16 bits, or give an array with 1 at obstacles."
    )


def as_shown(picture: Any) -> Any:
    """Return a picture as a viewer shows it: upright, and in RGBA with 8 bits."""
    from PIL import Image, ImageOps

    check_size(picture.height, picture.width)
    white = _white_of(picture) if picture.mode[0] in "IF" else None
    upright: Any = ImageOps.exif_transpose(picture)
    if white is None:
        return upright.convert("RGBA")
    values = np.asarray(upright)
    grey = (values * np.float32(256 / (white + 1))).clip(0, 255).astype(np.uint8)
    alpha = np.where(values == picture.info.get("transparency", -1), 0, 255).astype(np.uint8)
    return Image.fromarray(np.dstack([grey, alpha])).convert("RGBA")


def walls_in_picture(picture: Any) -> BoolArray:
    """Return where a picture has walls. Those are its dark pixels. What is transparent is free."""
    from PIL import Image

    shown = as_shown(picture)
    on_white = Image.alpha_composite(Image.new("RGBA", shown.size, "white"), shown)
    grey: Array = np.asarray(on_white.convert("L"))
    unmapped = np.count_nonzero((grey >= UNMAPPED - _JPEG_NOISE) & (grey <= UNMAPPED + _JPEG_NOISE))
    if unmapped > _UNMAPPED_SHARE * np.count_nonzero((grey >= _DARK) & (grey < _NEARLY_WHITE)):
        raise InputError(
            f"{unmapped} pixel(s) have the grey in which ROS saves unmapped space. If this is a ROS map, "
            "give its .yaml file. If they are floor, make them white."
        )
    return grey < _DARK
