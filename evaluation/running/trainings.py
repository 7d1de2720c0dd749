"""Several training seeds of one method. Each is played as a method of its own, and the tables merge them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ndmapf_env import InputError
from ndmapf_env.checks import check_int

_MOST_TRAININGS = 100

Trainings = Mapping[str, list[str]]
"""The labels of the trainings, for each method that has several."""


def training_labels(name: str, count: int) -> list[str]:
    check_int(count, f"The number of trainings of {name}", 1, _MOST_TRAININGS)
    return [name] if count == 1 else [f"{name} #{number}" for number in range(1, count + 1)]


def split_trainings(methods: Mapping[str, Any]) -> tuple[dict[str, Any], Trainings]:
    """Give each member of a list its own label. Return the methods by label, and the groups of labels."""
    labelled: dict[str, Any] = {}
    trainings = {}
    for name, method in methods.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"A method's name must be some text, not {name!r}.")
        members = list(method) if isinstance(method, list | tuple) else [method]
        labels = training_labels(name, len(members))
        labelled |= dict(zip(labels, members))
        if len(labels) > 1:
            trainings[name] = labels
            if taken := [label for label in labels if label in methods]:
                raise InputError(f"{taken[0]!r} is the label of a training of {name!r}. Rename that method.")
    return labelled, trainings


def merge_trainings(table: pd.DataFrame, trainings: Trainings) -> pd.DataFrame:
    """Name each training's rows after its method, and add the column `training`, which counts from 1."""
    names = {label: name for name, labels in trainings.items() for label in labels}
    numbers = {label: number for labels in trainings.values() for number, label in enumerate(labels, 1)}
    method = table["method"]
    return table.assign(method=method.replace(names), training=method.map(numbers).fillna(1).astype(int))
