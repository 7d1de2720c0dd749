"""The forms in which observations are given. All but "dict" are scaled, and leave out the indices."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array, unsigned
from ndmapf_env.checks import MAX_SIDE, InputError
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.sim.observation import BYTE_ONE, COST_TO_GO, HEADING, as_stored

FORMS = ("dict", "flat", "bytes", "image", "masked")
_GRID_TAIL = 2 + 5  # the goal offset and the action mask
_HALFWAY = np.float32(8)  # the goal offset that is scaled to 1/2


def as_bytes(flat: Array) -> Array:
    return flat if flat.dtype == np.int8 else np.rint(np.float32(BYTE_ONE) * flat).astype(np.int8)


def space_of(form: str, full: spaces.Dict) -> spaces.Space[Any]:
    """Return one agent's space in a form, given its space in the form "dict"."""
    if form == "dict":
        return full
    view, offset, mask = (full[key] for key in ("view", "goal_offset", "action_mask"))
    assert isinstance(view, spaces.Box) and isinstance(offset, spaces.Box) and isinstance(mask, spaces.Box)
    low = np.zeros(view.shape, np.float32)
    low[COST_TO_GO] = -1
    if form == "image":
        return spaces.Box(low, np.ones_like(low))
    low = np.concatenate([low.ravel(), np.sign(offset.low), mask.low], dtype=np.float32)
    if form == "bytes":
        return spaces.Box(as_bytes(low), BYTE_ONE, dtype=np.int8)
    flat = spaces.Box(low, np.ones_like(low))
    return flat if form == "flat" else spaces.Dict({"observation": flat, "action_mask": mask})


@kernel
def fill_tail(flat: Array, goal_offset: Array, action_mask: Array) -> None:
    """A flat vector is the view, then the goal offset squashed into (-1, 1), then the action mask.

    The arrays are (episode, agent, entry).
    """
    offsets, actions = goal_offset.shape[2], action_mask.shape[2]
    one = int(as_stored(flat, 1.0))
    first = unsigned(flat.shape[2] - offsets - actions)
    for episode in range(len(flat)):
        for agent in range(flat.shape[1]):
            for at in range(offsets):
                offset = goal_offset[episode, agent, at]
                flat[episode, agent, first + unsigned(at)] = as_stored(
                    flat, offset / (abs(offset) + _HALFWAY)
                )
            for action in range(actions):
                flat[episode, agent, first + unsigned(offsets + action)] = (
                    one * action_mask[episode, agent, action]
                )


def of_flat(form: str, flat: Array, action_mask: Array) -> Any:
    if form == "bytes":
        return as_bytes(flat)
    return flat if form == "flat" else {"observation": flat, "action_mask": action_mask}


def in_form(form: str, seen: Mapping[str, Array]) -> Any:
    """Convert observations of the form "dict", with any leading axes, to another form."""
    if form == "dict":
        return seen
    if form == "image":
        return seen["view"]
    offset, mask = seen["goal_offset"], seen["action_mask"]
    leading = mask.shape[:-1]
    size = math.prod(seen["view"].shape[len(leading) :])
    flat = np.empty((*leading, size + offset.shape[-1] + mask.shape[-1]), np.float32)
    flat[..., :size] = seen["view"].reshape(*leading, size)
    parts = flat, np.array(offset, np.float32, order="C"), np.array(mask, np.int8, order="C")
    fill_tail(*(part.reshape(1, -1, part.shape[-1]) for part in parts))
    return of_flat(form, flat, mask)


def from_flat(rows: Array) -> dict[str, Array]:
    """Convert a grid's flat or byte vectors, (agent, entry), to the learners' keys.

    Bytes blur a distant goal.
    """
    size = max(rows.shape[-1] - _GRID_TAIL, 0)
    channels = HEADING + (HEADING * math.isqrt(size // HEADING) ** 2 != size)  # No size fits both.
    side = math.isqrt(size // channels)
    if rows.ndim != 2 or side % 2 == 0 or size != channels * side * side:
        raise InputError(f'Arrays of shape {rows.shape[1:]} are not a grid\'s in the form "flat" or "bytes".')
    flat = rows / np.float32(BYTE_ONE) if rows.dtype == np.int8 else rows
    view = flat[:, :-_GRID_TAIL].reshape(len(flat), channels, side, side).astype(np.float32)
    for eighths in (view[:, :COST_TO_GO], view[:, HEADING:]):
        eighths[:] = np.rint(8 * eighths) / 8
    squashed, mask = np.split(flat[:, -_GRID_TAIL:], [2], axis=1)
    offset = np.rint(_HALFWAY * squashed / np.maximum(1 - np.abs(squashed), _HALFWAY / (MAX_SIDE + _HALFWAY)))
    seen = {"action_mask": (mask > 0).astype(np.int8), "goal_offset": offset.astype(np.float32), "view": view}
    heading = (4 * view[:, HEADING:, side // 2, side // 2]).astype(np.int32)
    return seen | {"heading": heading} if heading.size else seen


def each_array(function: Any, observations: Any) -> Any:
    """Apply a function to observations in any form."""
    if isinstance(observations, Mapping):
        return {key: function(value) for key, value in observations.items()}
    return function(observations)


def holds_bytes(space: Any) -> bool:
    """Return whether a space is that of the form "bytes". `AgentVecEnv` hands its values over as floats."""
    return isinstance(space, spaces.Box) and bool((space.high == BYTE_ONE).all())
