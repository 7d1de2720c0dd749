"""The forms in which observations are given. All but "dict" are scaled, and leave out the indices."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array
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


def fill_tail(flat: Array, goal_offset: Array, action_mask: Array) -> None:
    """A flat vector is the view, then the goal offset squashed into (-1, 1), then the action mask."""
    mask_begins = flat.shape[-1] - action_mask.shape[-1]
    flat[..., mask_begins - goal_offset.shape[-1] : mask_begins] = goal_offset / (
        np.abs(goal_offset) + _HALFWAY
    )
    flat[..., mask_begins:] = action_mask


def in_form(form: str, seen: Mapping[str, Array], flat: Array | None = None) -> Any:
    """Observations of the form "dict", with any leading axes, in another. `flat` may hold the views."""
    if form == "dict":
        return seen
    if form == "image":
        return seen["view"]
    offset, mask = seen["goal_offset"], seen["action_mask"]
    if flat is None:
        leading = mask.shape[:-1]
        size = math.prod(seen["view"].shape[len(leading) :])
        flat = np.empty((*leading, size + offset.shape[-1] + mask.shape[-1]), np.float32)
        flat[..., :size] = seen["view"].reshape(*leading, size)
    fill_tail(flat, offset, mask)
    return flat if form == "flat" else {"observation": flat, "action_mask": mask}


def each_array(function: Any, observations: Any) -> Any:
    """Apply a function to observations in any form."""
    if isinstance(observations, Mapping):
        return {key: function(value) for key, value in observations.items()}
    return function(observations)
