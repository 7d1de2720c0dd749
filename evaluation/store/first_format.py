"""Run folders of format 1. Their jobs are not tied to a method, so they can be read but not added to."""

from typing import Any

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.dependencies import content_hash
from evaluation.running.libraries import is_ours
from evaluation.running.methods import Method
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
    begins, parts = steps.cumsum() - steps, []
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


def _settings(values: dict[str, Any]) -> dict[str, Any]:
    return {key: repr(value) if isinstance(value, float) else value for key, value in values.items()}


def is_same_method(described: dict[str, Any], method: Any) -> bool:
    """Only our own planners and model files were described well enough to tell."""
    if isinstance(method, Method):
        maker, files = method.maker()
        hashes = [content_hash(str(file)) for file in files]
        now = {"use": method.target, "options": _settings(method.options), "code": "", "files": hashes}
        return is_ours(maker) and described == now
    public = {key: value for key, value in getattr(method, "__dict__", {}).items() if key[0] != "_"}
    public.pop("solution", None)
    is_plain = all(isinstance(value, int | float | str | None) for value in public.values())
    now = {"agent": {"class": type(method).__name__, **_settings(public)}, "code": ""}
    return is_ours(type(method)) and is_plain and described == now
