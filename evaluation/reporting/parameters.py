"""The columns that describe an instance in the tables, and which of them a sweep varies."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from evaluation.running.cases import Case, actual_as_text, cells_as_text
from ndmapf_env import Delay, Pause, WrongTurn
from ndmapf_env.model.dynamics import Kind

_NONE = "none"
_ABSENT: dict[str, Any] = {
    "extra": 0,
    "rule": _NONE,
    "delay_cells": _NONE,
    "wrong_turn_cells": _NONE,
    "pause_steps": 0,
    "pause_cells": _NONE,
}
"""The values for an instance that lacks the kind of dynamics."""

_KINDS = {"delay": Delay, "wrong_turn": WrongTurn, "pause": Pause}
_NOT_PARAMETERS = ("instance", "scenario")
_FEW_VALUES = 12


def _length(extra: Any) -> int | str:
    """A range is written with "to", because a spreadsheet reads 1-4 as a date."""
    if isinstance(extra, Mapping):
        return ", ".join(f"{steps} ({share:.12g})" for steps, share in extra.items())
    return f"{extra[0]} to {extra[1]}" if isinstance(extra, tuple) else extra


def _parameters_of(kind: Kind) -> dict[str, Any]:
    if isinstance(kind, WrongTurn):
        return {"wrong_turn": kind.p, "wrong_turn_cells": cells_as_text(kind.cells)}
    if isinstance(kind, Pause):
        return {"pause": kind.p, "pause_steps": _length(kind.steps), "pause_cells": cells_as_text(kind.cells)}
    return {
        "delay": kind.p,
        "extra": _length(kind.extra),
        "rule": kind.rule,
        "delay_cells": cells_as_text(kind.cells),
    }


def _dynamics_columns(case: Case) -> dict[str, Any]:
    """The likeliest of each kind has the plain names. The next has the suffix _2, and so on."""
    active = [kind for kind in case.instance.graph.dynamics if kind.fixed_p > 0]
    columns = {"pause": 0.0} | _ABSENT
    for kind in _KINDS.values():
        own = sorted((one for one in active if isinstance(one, kind)), key=lambda one: -one.fixed_p)
        for rank, one in enumerate(own, 1):
            suffix = f"_{rank}" if rank > 1 else ""
            columns |= {name + suffix: value for name, value in _parameters_of(one).items()}
    return columns


def _actual_columns(case: Case) -> dict[str, Any]:
    """Return the highest p of each kind that the env draws from, and then all of it as text.

    A range counts as its middle.
    """
    drawn = case.instance.actual_graph.dynamics
    highest = {
        f"actual_{name}": round(max((one.fixed_p for one in drawn if isinstance(one, kind)), default=0.0), 12)
        for name, kind in _KINDS.items()
    }
    return highest | {"actual": actual_as_text(case.instance)}


def _absent_value(column: str) -> Any:
    return _ABSENT.get(column.rstrip("_0123456789"), 0.0)


def parameter_table(cases: Sequence[Case]) -> pd.DataFrame:
    """Return a row for each case: its stored labels, its `on_goal`, and each parameter of its dynamics."""
    has_actual = any(case.instance.actual is not None for case in cases)
    has_headings = any(case.instance.headings for case in cases)
    rows = [
        {**case.labels, "on_goal": case.on_goal}
        | ({"headings": case.instance.headings is not None} if has_headings else {})
        | _dynamics_columns(case)
        | (_actual_columns(case) if has_actual else {})
        | case.labels
        for case in cases
    ]
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name, _absent_value(name)) for row in rows]
        has_text = any(isinstance(value, str) for value in values)
        columns[name] = list(map(str, values)) if has_text else values  # So that a column can be sorted.
    return pd.DataFrame(columns)


def is_absent(values: pd.Series) -> pd.Series:
    """Return which values of a column only say that the instance lacks that kind of dynamics."""
    name = str(values.name)
    has_placeholder = name.rstrip("_0123456789") in _ABSENT
    return (values.astype(str) == str(_absent_value(name))) & has_placeholder


def swept_columns(parameters: pd.DataFrame) -> list[str]:
    """Return the columns that a run varies on purpose.

    It leaves out a column that the earlier ones determine, and one that is drawn anew for most instances.
    """
    chosen: list[str] = []
    for name in parameters.columns.drop(list(_NOT_PARAMETERS)):
        rows = parameters[~is_absent(parameters[name])]
        count = rows[name].nunique()
        if count < 2 or (chosen and rows.groupby(chosen)[name].nunique().max() < 2):
            continue
        varies_in_a_scenario = rows.groupby("scenario")[name].nunique().max() > 1
        if varies_in_a_scenario or count <= max(_FEW_VALUES, len(rows) // 2):
            chosen.append(name)
    return chosen
