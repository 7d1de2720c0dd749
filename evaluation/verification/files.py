"""Comparing a folder's files with those that its jobs give."""

import io
import re
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from evaluation.outputs import checksum
from evaluation.reporting.tables import csv
from ndmapf_env import InputError
from ndmapf_env.files.storage import encoded, read_bytes, read_text

_MOST_BYTES = 8 << 30
_PICTURE = re.compile(r"data:image/[\w+]+;base64,[\w+/=]*")  # Pictures differ between library versions.
_CONTEXT = 30  # characters on each side of a difference


def _with_plain_line_ends(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text)


def _text_of(path: Path) -> str:
    try:
        return read_text(path, _MOST_BYTES)
    except InputError:  # A name may hold a NUL, which no other text file does.
        return _with_plain_line_ends(read_bytes(path, _MOST_BYTES).decode(errors="replace"))


def _as_stored(text: str) -> str:
    return _with_plain_line_ends(encoded(text).decode())


def _cells(text: str) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(text.replace("\0", "\ufffd")), dtype=str, keep_default_na=False)


def _same_cells(stored: pd.Series, true: pd.Series, dtype: object) -> pd.Series:
    if pd.api.types.is_bool_dtype(dtype):
        return stored.str.lower() == true.str.lower()
    if not pd.api.types.is_numeric_dtype(dtype):
        return stored == true
    said, found = (pd.to_numeric(one, errors="coerce").astype(float) for one in (stored, true))
    # Processors round differently, but a count or a seed that is off by one is a fault at any size.
    tolerance = np.minimum(1e-6 * found.abs() + 1e-9, 0.5 if dtype == "float64" else 0)
    return (stored == true) | ((said - found).abs() <= tolerance)


def table_faults(path: Path, table: pd.DataFrame) -> Iterator[str]:
    """Compare a CSV file with `table`, column for column."""
    if not path.is_file():
        yield f"{path.name} is missing."
        return
    try:
        stored = _cells(_text_of(path))
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        yield f"{path.name} is not a table ({str(error).strip()})."
        return
    true = _cells(_as_stored(csv(table)))
    if missing := [name for name in true if name not in stored]:
        yield f"{path.name} lacks the columns {', '.join(missing)}."
    if unknown := [name for name in stored if name not in true]:
        yield f"{path.name} has the columns {', '.join(unknown)}, which the jobs do not give."
    if len(stored) != len(true):
        yield f"{path.name} should have {len(true)} rows, and has {len(stored)}."
    if len(stored) != len(true) or "method" not in stored:
        return
    keys = [
        *true.columns[: true.columns.get_loc("method") + 1],
        *true.columns.intersection(["instance", "episode"]),
    ]
    for column in (name for name in true if name in stored):
        for row in np.flatnonzero(~_same_cells(stored[column], true[column], table[column].dtype)):
            where = ", ".join(f"{key} {true[key][row]}" for key in keys)
            said, found = (one[column][row] or "empty" for one in (stored, true))
            yield f"{path.name}, {where}: {column} is {said}, not {found}."


def text_faults(path: Path, text: str) -> Iterator[str]:
    """Compare a text file with `text`, apart from line ends and embedded pictures."""
    stored, true = (_PICTURE.sub("", one).rstrip().split("\n") for one in (_text_of(path), _as_stored(text)))
    for number, (said, found) in enumerate(zip_longest(stored, true, fillvalue=""), 1):
        if said != found:
            at = next(at for at, (one, other) in enumerate(zip_longest(said, found)) if one != other)
            near = slice(max(at - _CONTEXT, 0), at + _CONTEXT)
            yield f"{path.name}, line {number}: it has {said[near]!r}, not {found[near]!r}."
            return


def is_as_written(path: Path, written: str) -> bool:
    """Return whether a file has the checksum `written`. Git may have changed its line ends."""
    data = read_bytes(path, _MOST_BYTES)
    with_line_feeds = data.replace(b"\r\n", b"\n")
    return written in map(checksum, (data, with_line_feeds, with_line_feeds.replace(b"\n", b"\r\n")))
