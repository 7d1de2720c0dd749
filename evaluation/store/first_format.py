"""Run folders of format 1. Their jobs are not tied to a method, so they can be read but not added to."""

from typing import Any

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.play import OUTCOME, as_outcomes
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.sim.episodes import Episodes

_COLUMNS = 6  # the first of OUTCOME
_LABELS = {"fingerprint", "instance", "scenario", "map", "agents", "delay", "wrong_turn"}
_SIDE_BY_SIDE = 256


def check_shape(manifest: dict[str, Any]) -> None:
    """That format has no checksum."""
    given = manifest["configuration"]
    columns = given["instances"], given["env"], manifest["seeds"], manifest["least"]
    for labels, options, seeds, least in zip(*columns, strict=True):
        is_whole = set(labels) == _LABELS and "max_cycles" in options and float(least) >= 0
        if not is_whole or len(seeds) != given["episodes"]:
            raise ValueError("an instance's entry is not whole")
    if not dict(given["methods"]) or not given["instances"] or not manifest["versions"]["ndmapf"]:
        raise ValueError("it has no jobs")


def completed(outcomes: IntArray, actions: IntArray, case: Case) -> FloatArray:
    """The columns that it lacks come from playing the recorded actions again."""
    steps = outcomes[:, OUTCOME.index("steps")]
    begins = steps.cumsum() - steps
    parts = []
    episodes = Episodes(case.instance, min(len(steps), _SIDE_BY_SIDE), case.options)
    for first in range(0, len(steps), _SIDE_BY_SIDE):
        episodes.reset(case.seeds[first : first + _SIDE_BY_SIDE])
        while len(episodes.live):
            episodes.step(actions[begins[first + episodes.live] + episodes.time])
        parts.append(as_outcomes(episodes.tally()))
    played = np.concatenate(parts)
    if not np.array_equal(played[:, :_COLUMNS], outcomes):
        raise ValueError("its actions do not give its results")
    return played
