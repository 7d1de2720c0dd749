"""Maps as rows of characters."""

import numpy as np

from ndmapf_env.arrays import BoolArray
from ndmapf_env.checks import MAX_SIDE, MAX_VERTICES, InputError, check_int

PASSABLE = ".GSE"  # E is a station in the League of Robot Runners' maps.
BLOCKED = "@OTW#"
KNOWN = frozenset(PASSABLE + BLOCKED + (PASSABLE + BLOCKED).lower())
_IS_BLOCKED = np.isin(np.arange(128), list((BLOCKED + BLOCKED.lower()).encode()))


def check_size(height: int, width: int) -> None:
    check_int(height, "The map's height", 1, MAX_SIDE)
    check_int(width, "The map's width", 1, MAX_SIDE)


def check_free_cells(count: int, where: object) -> None:
    if count > MAX_VERTICES:
        raise InputError(f"{where}: the map's free cells are past the limit of {MAX_VERTICES:,}.")


def check_row(row: str, width: int, where: str) -> str:
    if not KNOWN.issuperset(row):
        col = min(map(row.index, set(row) - KNOWN))
        raise InputError(
            f"{where}: unknown character {row[col]!r} in column {col}; "
            f"{' '.join(PASSABLE)} are passable and {' '.join(BLOCKED)} are not."
        )
    if len(row) != width:
        raise InputError(f"{where}: the row has {len(row)} cells, but the map's width is {width}.")
    return row


def as_obstacles(rows: list[str]) -> BoolArray:
    """Return where the rows have obstacles. The rows must have been checked."""
    return _IS_BLOCKED[np.frombuffer("".join(rows).encode(), np.uint8)].reshape(len(rows), -1)


def as_rows(obstacles: BoolArray) -> list[str]:
    text = np.where(obstacles, ord("@"), ord(".")).astype(np.uint8).tobytes().decode()
    width = obstacles.shape[1]
    return [text[at : at + width] for at in range(0, len(text), width)]
