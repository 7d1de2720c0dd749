"""The files that present a run or a score, and the record of how they were made."""

import json
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from evaluation.outputs import write_files
from evaluation.reporting.tables import csv

RECIPE = "tables.json"
"""Holds what `verify` needs, besides the jobs, to make the tables again."""


class Exports(NamedTuple):
    tables: Mapping[str, pd.DataFrame]  # by the stems of their CSV files
    texts: Mapping[str, str]  # by file name
    drawn: Callable[[], Mapping[str, bytes | str]]  # makes the report and the pictures, which takes longer
    score: Mapping[str, Any] | None = None  # for a score: how the caller described the method


def write_exports(folder: Path, exports: Exports) -> None:
    recipe = {"format": "ndmapf-tables", "version": 1, "ndmapf": version("ndmapf"), "score": exports.score}
    tables = {f"{name}.csv": csv(table) for name, table in exports.tables.items()}
    files: dict[str, bytes | str] = {**tables, **exports.texts, RECIPE: json.dumps(recipe, indent=1)}
    try:
        files |= exports.drawn()
    finally:  # The tables are worth having even if drawing fails.
        write_files(folder, files)
