"""Run folders of format 1. Their jobs are not tied to a method, so they can be read but not added to."""

from typing import Any

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.play import STEPS
from evaluation.running.replaying import outcomes_of
from ndmapf_env.arrays import FloatArray, IntArray

_COLUMNS = 6  # the first of OUTCOME
_LABELS = {"fingerprint", "instance", "scenario", "map", "agents", "delay", "wrong_turn"}


def check_shape(manifest: dict[str, Any]) -> None:
    """Check the structure of a manifest, because this format has no checksum."""
    given = manifest["configuration"]
    columns = given["instances"], given["env"], manifest["seeds"], manifest["least"]
    for labels, options, seeds, least in zip(*columns, strict=True):
        is_whole = set(labels) == _LABELS and "max_cycles" in options and float(least) >= 0
        if not is_whole or len(seeds) != given["episodes"]:
            raise ValueError("an instance's entry is not whole")
    if not dict(given["methods"]) or not given["instances"] or not manifest["versions"]["ndmapf"]:
        raise ValueError("it has no jobs")


def completed(outcomes: IntArray, actions: IntArray, case: Case) -> FloatArray:
    """Add the columns that this format lacks, by playing the recorded actions again."""
    played = outcomes_of(case, outcomes[:, STEPS], actions)
    if not np.array_equal(played[:, :_COLUMNS], outcomes):
        raise ValueError("its actions do not give its results")
    return played
