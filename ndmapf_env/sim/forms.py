"""The forms in which observations are given. All but "dict" are scaled, and leave out the indices."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.sim.observation import COST_TO_GO

FORMS = ("dict", "flat", "image", "masked")
_HALFWAY = np.float32(8)  # the goal offset that is scaled to 1/2


def space_of(form: str, full: spaces.Dict) -> spaces.Space[Any]:
    """One agent's space in a form, from its space in the form "dict"."""
    if form == "dict":
        return full
    view, offset, mask = (full[key] for key in ("view", "goal_offset", "action_mask"))
    assert isinstance(view, spaces.Box) and isinstance(offset, spaces.Box) and isinstance(mask, spaces.Box)
    low = np.zeros(view.shape, np.float32)
    low[COST_TO_GO] = -1
    if form == "image":
        return spaces.Box(low, np.ones_like(low))
    low = np.concatenate([low.ravel(), np.sign(offset.low), mask.low], dtype=np.float32)
    flat = spaces.Box(low, np.ones_like(low))
    return flat if form == "flat" else spaces.Dict({"observation": flat, "action_mask": mask})


@kernel
def fill_tail(flat: Array, goal_offset: Array, action_mask: Array) -> None:
    """A flat vector is the view, then the goal offset squashed into (-1, 1), then the action mask.

    The arrays are (episode, agent, entry).
    """
    offsets, actions = goal_offset.shape[2], action_mask.shape[2]
    for episode in range(len(flat)):
        for agent in range(flat.shape[1]):
            tail = flat[episode, agent, flat.shape[2] - offsets - actions :]
            for at, offset in enumerate(goal_offset[episode, agent]):
                tail[at] = offset / (abs(offset) + _HALFWAY)
            for action in range(actions):
                tail[offsets + action] = action_mask[episode, agent, action]


def of_flat(form: str, flat: Array, action_mask: Array) -> Any:
    return flat if form == "flat" else {"observation": flat, "action_mask": action_mask}


def in_form(form: str, seen: Mapping[str, Array]) -> Any:
    """Observations of the form "dict", with any leading axes, in another form."""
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


def each_array(function: Any, observations: Any) -> Any:
    """Apply a function to observations in any form."""
    if isinstance(observations, Mapping):
        return {key: function(value) for key, value in observations.items()}
    return function(observations)
