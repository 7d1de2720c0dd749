"""A map in any of the forms in which people have one."""

import io
import os
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ndmapf_env.arrays import Array, BoolArray
from ndmapf_env.checks import MAX_SIDE, MAX_VERTICES, InputError
from ndmapf_env.files.data import find
from ndmapf_env.files.map_text import KNOWN, PASSABLE, as_obstacles, check_free_cells, check_row, check_size
from ndmapf_env.files.movingai import map_from_text
from ndmapf_env.files.pictures import picture_in, walls_in_picture
from ndmapf_env.files.storage import FilePath, numbered_lines, read_bytes, read_text, with_plain_line_ends

_PICTURES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".pgm", ".pbm", ".ppm", ".tif", ".tiff", ".webp")
_ROS_MAPS = (".yaml", ".yml")
_PLAIN_TEXTS = (".txt", ".csv", ".tsv")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_HEADER = re.compile(r"\s*(type|height|width)\s+\w", re.IGNORECASE)
_NUMBER = re.compile(r"(?P<free>0(\.0*)?(e\+?0+)?|false)|1(\.0*)?(e\+?0+)?|true", re.IGNORECASE)
_DIGITS = str.maketrans("01", ".@")
_FILE_NAME = re.compile(r"[^\n]*(\w\.[A-Za-z]{3,4}|[/\\][^\n]*)|[A-Za-z][\w-]*[-_\d][\w-]*")
_A_ROW_AS_NAMES = re.compile(r"[01.@#](\.\d+)?")  # pandas numbers repeated names as 0, 0.1, 0.2
_FORMS = "rows of map characters, a 2-D array with 1 at obstacles and 0 elsewhere, a picture or a file"


def _as_character(cell: str, where: str) -> str:
    if number := _NUMBER.fullmatch(cell):
        return "." if number["free"] else "@"
    if len(cell) != 1:
        fault = f"{cell[:20]!r} is not one cell" if cell else "a cell is empty"
        raise InputError(f"{where}: {fault}. Between separators put one map character, or 0 or 1.")
    return cell


def _row(line: str, where: str) -> str:
    """Parse a row. Its cells may be run together, or have spaces, commas or semicolons between them."""
    line = line.strip()
    if KNOWN.issuperset(line):
        return line
    cells = _SEPARATOR.split(line.rstrip(",;"), MAX_SIDE)
    if len(cells) > MAX_SIDE:
        raise InputError(f"{where}: the map's width is past the limit of {MAX_SIDE}.")
    if len(cells) == 1:
        return line.translate(_DIGITS)
    characters = {cell: _as_character(cell.strip('"'), where) for cell in dict.fromkeys(cells)}
    return "".join(map(characters.__getitem__, cells))


def _from_lines(lines: Sequence[str], where: str) -> BoolArray:
    check_size(len(lines), 1)
    width = len(_row(lines[0], f"{where} 0"))
    check_size(len(lines), width)
    is_small = len(lines) * width <= MAX_VERTICES
    if is_small and set(map(len, lines)) == {width} and KNOWN.issuperset("".join(lines)):
        return as_obstacles(list(lines))  # Training may ask for a generated map in every episode.
    rows = []
    free = 0
    for at, line in enumerate(lines):
        place = f"{where} {at}"
        rows.append(check_row(_row(line, place), width, place))
        free += sum(map(rows[-1].upper().count, PASSABLE))
        check_free_cells(free, place)
    return as_obstacles(rows)


def _from_text(text: str, path: FilePath | None = None) -> BoolArray:
    if _HEADER.match(text):
        return map_from_text(text, path or "The grid")
    lines = [line for _, line in islice(numbered_lines(with_plain_line_ends(text), r"[^\s,;]"), MAX_SIDE + 1)]
    if len(lines) > MAX_SIDE:
        raise InputError(f"{path or 'The grid'}: the map's height is past the limit of {MAX_SIDE}.")
    if not lines:
        raise InputError(f"{path or 'The grid'} is empty: give rows of map characters such as ['..', '.@'].")
    words = text.split(maxsplit=MAX_SIDE) if len(lines) == 1 else []
    if words and all(len(word) > 1 and KNOWN.issuperset(word) for word in words):  # rows side by side
        lines = words
    return _from_lines(lines, f"{path}, row" if path else "Grid row")


def _from_table(table: Any) -> BoolArray:
    names = [str(name) for name in table.columns]
    if all(map(_A_ROW_AS_NAMES.fullmatch, names)) and any("." in name for name in names):
        raise InputError(
            "The DataFrame's column names look like the map's first row. Read it with header=None."
        )
    if names and names[0].startswith("Unnamed:"):
        raise InputError("The DataFrame's first column is an index, and no cells. Read it with index_col=0.")
    return _from_cells(table.to_numpy())


def _from_cells(cells: Array) -> BoolArray:
    if cells.ndim != 2:
        raise InputError(f"A grid is {_FORMS}. This array has the shape {cells.shape}.")
    check_size(*cells.shape)
    if cells.dtype.kind not in "biuf":
        words = cells.astype(str).tolist()
        rows = [
            "".join(_as_character(word.strip(), f"Grid row {at}") for word in row)
            for at, row in enumerate(words)
        ]
        return _from_lines(rows, "Grid row")
    if cells.dtype != bool and not (is_known := np.isin(cells, (0, 1))).all():
        row, col = np.argwhere(~is_known)[0]
        raise InputError(
            f"A grid array has 1 at obstacles and 0 elsewhere, but ({row}, {col}) is {cells[row, col]}. "
            "For the pixels of a picture with dark walls, give `array < 128`."
        )
    return cells.astype(bool)


def _from_npy_file(path: Path) -> BoolArray:
    content = io.BytesIO(read_bytes(path))
    try:
        return obstacles_of(np.load(content, allow_pickle=False))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, EOFError, SyntaxError, MemoryError) as error:
        raise InputError(f"{path}: this is damaged, too large or no .npy file ({error}).") from None


def _from_ros_file(path: Path) -> BoolArray:
    from ndmapf_env.files.ros import read_ros_map  # Its parsers take a while to import.

    return read_ros_map(path)


def _from_picture_file(path: Path) -> BoolArray:
    """Read a picture, unless the ROS description that is saved with it reads it otherwise."""
    with picture_in(path) as picture:
        walls = walls_in_picture(picture)
    for description in filter(Path.is_file, map(path.with_suffix, _ROS_MAPS)):
        try:
            described = _from_ros_file(description)
        except InputError:  # It is some other file.
            continue
        if not np.array_equal(described, walls):
            raise InputError(f"{path}: ROS reads it otherwise, by {description}. Give that file.")
    return walls


def read_any_map(file: FilePath) -> BoolArray:
    """Read a picture, a ROS map, an .npy array, plain rows in a text file, or else a MovingAI map."""
    path = find(file, ".map")
    suffix = path.suffix.lower()
    if suffix in _PICTURES:
        return _from_picture_file(path)
    if suffix == ".npy":
        return _from_npy_file(path)
    if suffix in _ROS_MAPS:
        return _from_ros_file(path)
    text = read_text(path)
    return _from_text(text, path) if suffix in _PLAIN_TEXTS else map_from_text(text, path)


def obstacles_of(grid: Any) -> BoolArray:
    if isinstance(grid, np.ndarray) and grid.dtype == bool:
        return _from_cells(grid)
    if isinstance(grid, os.PathLike):
        return read_any_map(grid)
    if isinstance(grid, str):
        is_a_name = not KNOWN.issuperset(grid) and _FILE_NAME.fullmatch(grid)
        return read_any_map(grid) if is_a_name else _from_text(grid)
    if hasattr(grid, "getpixel"):
        return walls_in_picture(grid)
    if hasattr(grid, "columns") and hasattr(grid, "to_numpy"):
        return _from_table(grid)
    rows = np.asarray(grid) if hasattr(grid, "__array__") else grid
    if not isinstance(rows, Sequence | np.ndarray) or getattr(rows, "ndim", 1) == 0:
        raise InputError(f"A grid is {_FORMS}, not a {type(grid).__name__}.")
    if len(rows) == 0:
        return _from_text("")
    if all(isinstance(row, str) for row in rows):
        return _from_lines(list(rows), "Grid row")
    if isinstance(rows, np.ndarray):
        return _from_cells(rows)
    check_size(len(rows), len(rows[0]) if hasattr(rows[0], "__len__") else 1)
    try:
        cells = np.array(rows)
    except ValueError:
        raise InputError(f"A grid is {_FORMS}. These rows differ in length.") from None
    return _from_cells(cells)
