"""Fitting the env's observations and actions to a Stable-Baselines3 model's spaces, or saying why not."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env import InputError
from ndmapf_env.arrays import Array
from ndmapf_env.checks import MAX_VIEW_RADIUS
from ndmapf_env.sim.forms import holds_bytes, in_form
from ndmapf_env.sim.observation import COST_TO_GO, HEADING, KEYS, LEARNER_KEYS, with_any_heading
from planners.local.base import Seen
from planners.local.sb3_inputs import ADVICE


class _Misfit(Exception):
    """The observations cannot be given in a space."""


def _has_shape(box: Any, array: Array, rows: int) -> bool:
    """Return whether the box holds the agents of a row as they are, concatenated, stacked or flattened."""
    agents = array.shape[1] // rows
    own = array.shape[2:]
    return box.shape in ((agents * own[0], *own[1:]), (agents, *own), (agents * math.prod(own),))


def _fitted(box: Any, array: Array, rows: int) -> Array:
    if not _has_shape(box, array, rows):
        raise _Misfit
    return array.reshape(len(array), rows, *box.shape)


def in_space(space: Any, seen: Seen, rows: int) -> Any:
    """Convert observations to a model's space, with the axes (episode, row) in front.

    A team's model has one row, and any other model has one for each agent. `check_fit` must have passed.
    """
    if isinstance(space, spaces.Dict):
        arrays = in_form("masked", seen) if "observation" in space.spaces else seen
        if not space.spaces.keys() <= arrays.keys():
            raise _Misfit
        return {key: _fitted(space[key], arrays[key], rows) for key in space}
    if not isinstance(space, spaces.Box):
        raise _Misfit
    if holds_bytes(space):
        return _fitted(space, in_form("bytes", seen), rows).astype(space.dtype, copy=False)
    if _has_shape(space, seen["view"], rows):
        return _fitted(space, seen["view"], rows)
    if space.high.max() <= 1:  # Unlike FlattenObservation's, the flat form is scaled.
        return _fitted(space, in_form("flat", seen), rows)
    for keys in (LEARNER_KEYS, KEYS):
        parts = [seen[key].reshape(len(seen[key]), rows, -1) for key in sorted(with_any_heading(keys, seen))]
        if (sum(part.shape[2] for part in parts),) == space.shape:
            return np.concatenate(parts, axis=2, dtype=np.float32)
    raise _Misfit


def _fits(space: Any, seen: Seen, rows: int) -> bool:
    try:
        in_space(space, seen, rows)
    except _Misfit:
        return False
    return True


def _in_words(space: Any) -> str:
    if isinstance(space, spaces.Dict):
        return "a dict with " + ", ".join(f"{key} of shape {box.shape}" for key, box in space.items())
    return f"an array of shape {space.shape}" if isinstance(space, spaces.Box) else type(space).__name__


def _likely_cause(space: Any, seen: Seen, rows: int) -> str:
    view = seen["view"]
    for radius in range(MAX_VIEW_RADIUS + 1) if view.ndim == 5 else ():
        shape = view.shape[2], 2 * radius + 1, 2 * radius + 1
        if math.prod(shape) > spaces.flatdim(space):
            break
        if _fits(space, {**seen, "view": np.zeros((*view.shape[:2], *shape), np.float32)}, rows):
            return f"It fits with view_radius={radius}."
    return (
        "A model that was trained with headings needs them. Use the view_radius that it was trained with, "
        f"and give frames=N if it had a frame stack. If a wrapper changed its observations: {ADVICE}"
    )


def _has_another_order(space: Any, seen: Seen, rows: int) -> bool:
    """Return whether the space has the env's negative entries, but in other places."""
    if not isinstance(space, spaces.Box):
        return False
    signs = {key: np.zeros_like(array) for key, array in seen.items()}
    signs["goal_offset"][:] = -1 if seen["view"].ndim == 5 else 0
    is_scaled = holds_bytes(space) or space.high.max() <= 1
    signs["view"][:, :, COST_TO_GO if is_scaled else slice(None)] = -1
    ours, theirs = in_space(space, signs, rows)[0, 0] < 0, space.low < 0
    return bool(ours.sum() == theirs.sum() and (ours != theirs).any())


def without_headings(seen: Seen) -> Seen:
    return {key: array for key, array in seen.items() if key != "heading"} | {
        "view": seen["view"][:, :, :HEADING]
    }


def ignores_headings(space: Any, seen: Seen, rows: int) -> bool:
    """Return whether the observations have headings, and the model takes them without."""
    return "heading" in seen and _fits(space, without_headings(seen), rows)


def check_fit(observation_space: Any, action_space: Any, seen: Seen) -> None:
    """Raise unless a model with these spaces can play the episodes that show `seen`."""
    seen = {key: array[:1] for key, array in seen.items()}
    _, agents, actions = seen["action_mask"].shape
    is_team = isinstance(action_space, spaces.MultiDiscrete)
    counts = np.ravel(action_space.nvec if is_team else action_space.n)
    if is_team and len(counts) != agents:
        raise InputError(f"The model acts for a team of {len(counts)}, but the instance has {agents} agents.")
    if (counts != actions).any() or np.any(action_space.start):
        raise InputError(
            f"The model has {counts[0]} actions from {np.ravel(action_space.start)[0]} on, but the env has "
            f"{actions} from 0 on. {ADVICE}"
        )
    rows = 1 if is_team else agents
    if not _fits(observation_space, seen, rows):
        cause = _likely_cause(observation_space, seen, rows)
        raise InputError(
            f"The model takes {_in_words(observation_space)}, but no form of these observations is one: an "
            f"agent's view has the shape {seen['view'].shape[2:]}. {cause}"
        )
    if _has_another_order(observation_space, seen, rows):
        raise InputError(f"The model's observations have the env's size, but in another order. {ADVICE}")
