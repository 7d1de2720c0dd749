"""Giving a Stable-Baselines3 model its observations as it got them in training."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from ndmapf_env import InputError
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.checks import MAX_AGENTS, MAX_CYCLES, MAX_SIDE, MAX_VERTICES
from ndmapf_env.sim.forms import each_array, holds_bytes
from ndmapf_env.sim.observation import BYTE_ONE, COST_TO_GO, FAR

ADVICE = "Wrap a function that prepares the observations and returns the env's actions in BatchPolicy."
_CHANNELS = COST_TO_GO + 1
_LOWS = (0, -1, -MAX_SIDE)
_HIGHS = (1, MAX_SIDE, FAR, MAX_AGENTS, MAX_CYCLES, MAX_VERTICES)
_LEAST_SHARE_OF_SHADES = 0.45  # Four of a view's six channels hold nothing else.


class Stack(NamedTuple):
    """A frame stack as VecFrameStack makes it: the latest frames concatenated, padded with zeros."""

    frames: int
    channels_first: Any  # a bool, or one for each key


class Normalization(NamedTuple):
    """What a VecNormalize does to observations. The key "" stands for an observation that is one array."""

    moments: dict[str, tuple[Array, Array]]  # the mean and the standard deviation
    clip: float

    @classmethod
    def of(cls, wrapper: Any) -> "Normalization":
        running = wrapper.obs_rms if wrapper.norm_obs else {}
        parts = running.items() if isinstance(running, dict) else [("", running)]
        moments = {key: (one.mean.copy(), np.sqrt(one.var + wrapper.epsilon)) for key, one in parts}
        return cls(moments, wrapper.clip_obs)

    def __call__(self, given: Any, live: IntArray) -> Any:
        arrays = dict(given) if isinstance(given, Mapping) else {"": given}
        for key, (mean, deviation) in self.moments.items():
            arrays[key] = np.clip((arrays[key] - mean) / deviation, -self.clip, self.clip).astype(np.float32)
        return arrays.get("", arrays)


class Training(NamedTuple):
    """The space that the env gave, and the Normalization and Stack steps from there to the model's."""

    space: Any
    steps: Sequence[Any]


def _stacks_channels(box: Any, frames: int) -> bool:
    """Return whether frames were stacked along the first axis. Only one axis leaves the shape of a view."""
    if len(box.shape) == 3:
        return bool(box.shape[1] == box.shape[2])
    return len(box.shape) == 2 and box.shape[0] == _CHANNELS * frames


def _one_frame(box: Any, frames: int) -> spaces.Box:
    axis = 0 if _stacks_channels(box, frames) else -1
    if box.shape[axis] % frames:
        raise InputError(f"The model's observations of shape {box.shape} are no stack of {frames}. {ADVICE}")
    # VecFrameStack concatenates frames, but repeats each bound. Other wrappers concatenate both.
    low, high = (np.take(bound, range(0, box.shape[axis], frames), axis) for bound in (box.low, box.high))
    if not np.array_equal(np.repeat(low, frames, axis), box.low):
        raise InputError(f"The model's frames were not stacked by VecFrameStack, as frames= does. {ADVICE}")
    return spaces.Box(low, high, dtype=box.dtype)


def from_options(space: Any, normalize: Any, frames: int) -> Training:
    """Build the preprocessing from options. `normalize` is a VecNormalize, or nothing."""
    steps: list[Any] = []
    single = space
    if frames > 1:
        steps.append(Stack(frames, each_array(lambda box: _stacks_channels(box, frames), space)))
        single = each_array(lambda box: _one_frame(box, frames), space)
    if normalize:
        steps.insert(len(steps) if normalize.observation_space == space else 0, Normalization.of(normalize))
    return Training(spaces.Dict(single) if isinstance(single, dict) else single, steps)


def _largest(observations: Any) -> Any:
    """Return the view, or the vector that holds it. It may be a space."""
    if not isinstance(observations, Mapping):
        return observations
    return max(observations.values(), key=lambda part: math.prod(part.shape))


def _lacks_the_view(space: Any) -> bool:
    """Only the view's values are known well enough to tell whether they were changed."""
    return isinstance(space, spaces.Dict) and not {"view", "observation"} & space.spaces.keys()


def has_our_bounds(space: Any) -> bool:
    """Return whether a space has the env's bounds.

    A wrapper that rescales observations mostly says so in its space.
    """
    if _lacks_the_view(space):
        return True
    box = _largest(space)
    if holds_bytes(box):
        return bool(np.isin(box.low, (0, -BYTE_ONE)).all() and (box.high == BYTE_ONE).all())
    is_a_dicts_view = isinstance(space, spaces.Dict) and "view" in space.spaces
    keeps_zeros = is_a_dicts_view or (box.low == 0).any()
    return bool(keeps_zeros and np.isin(box.low, _LOWS).all() and np.isin(box.high, _HIGHS).all())


def saw_other_values(model: Any, space: Any) -> bool:
    """Return whether the last training observations, which SB3 also saves, cannot be the env's own."""
    last = getattr(model, "_last_obs", None)
    if last is None or _lacks_the_view(space):
        return False
    values = np.asarray(_largest(last), float)
    box = _largest(space)
    one = BYTE_ONE if holds_bytes(box) else 1
    shades = (0, 0.5, 1) if one == 1 else (0, round(one / 2), one)
    is_mostly_shades = np.isin(values, shades).mean() >= _LEAST_SHARE_OF_SHADES
    is_in_bounds = box.low.min() <= values.min() and values.max() <= box.high.max()
    return not (is_mostly_shades and is_in_bounds and np.isin(values, shades[1:]).any())


class History:
    """The frames of some episodes, which begin together."""

    def __init__(self, stack: Stack, space: Any) -> None:
        self._stack = stack
        self._space = space
        self._frames: dict[str, Array] = {}

    def _push(self, key: str, frame: Array, live: IntArray) -> Array:
        # VecFrameStack keeps even normalised frames in the dtype of the space.
        frame = frame.astype((self._space[key] if key else self._space).dtype)
        first = self._stack.channels_first
        axis = 2 if (first[key] if isinstance(first, dict) else first) else -1
        if key not in self._frames:
            self._frames[key] = np.concatenate([np.zeros_like(frame)] * self._stack.frames, axis)
        kept = np.split(self._frames[key][live], [frame.shape[axis]], axis)[1]
        self._frames[key][live] = stacked = np.concatenate([kept, frame], axis)
        return stacked

    def __call__(self, given: Any, live: IntArray) -> Any:
        if isinstance(given, Mapping):
            return {key: self._push(key, frame, live) for key, frame in given.items()}
        return self._push("", given, live)
