"""Giving a Stable-Baselines3 model its observations as it got them in training."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import ObservationWrapper, Wrapper, spaces
from gymnasium.wrappers import FlattenObservation, FrameStackObservation

from ndmapf_env import InputError
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.checks import MAX_AGENTS, MAX_CYCLES, MAX_SIDE, MAX_VERTICES
from ndmapf_env.files.storage import FilePath, read_bytes
from ndmapf_env.sim.forms import each_array, in_form
from ndmapf_env.sim.observation import BYTE_ONE, FAR, KEYS, LEARNER_KEYS
from planners.local.base import Seen

ADVICE = "Wrap a function that prepares the observations in BatchPolicy."
_LOWS = (0, -1, -MAX_SIDE)
_HIGHS = (1, MAX_SIDE, FAR, MAX_AGENTS, MAX_CYCLES, MAX_VERTICES)
_LEAST_SHARE_OF_SHADES = 0.45  # Four of a view's six channels hold nothing else.


class Stack(NamedTuple):
    """A frame stack as VecFrameStack makes it: the latest frames concatenated, padded with zeros."""

    frames: int
    channels_first: Any  # a bool, or one for each key


class Training(NamedTuple):
    """The space that the env gave, and the VecNormalize and Stack steps from there to the model's."""

    space: Any
    steps: Sequence[Any]


def _refuse_changed_observations(env: Any) -> None:
    while isinstance(env, Wrapper):
        changes = isinstance(env, ObservationWrapper | FrameStackObservation)
        if changes and not isinstance(env, FlattenObservation):
            raise InputError(
                f"The model was trained under {type(env).__name__}, which is not applied. {ADVICE}"
            )
        env = env.env


def from_env(env: Any) -> Training:
    """Read the preprocessing from the wrappers around a model's VecEnv."""
    from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

    steps: list[Any] = []
    while isinstance(env, VecEnvWrapper):
        if isinstance(env, VecNormalize):
            steps += [copy.deepcopy(env)] if env.norm_obs else []  # A copy has the statistics, but no env.
        elif isinstance(env, VecFrameStack):
            stack = env.stacked_obs
            parts = getattr(stack, "sub_stacked_observations", None)
            first = (
                {key: part.channels_first for key, part in parts.items()} if parts else stack.channels_first
            )
            steps.append(Stack(stack.n_stack, first))
        elif env.observation_space != env.venv.observation_space:
            break  # Its space may still be one that observations can be given in.
        env = env.venv
    for inner in getattr(env, "envs", ())[:1]:
        _refuse_changed_observations(inner)
    return Training(env.observation_space, steps[::-1])


def from_options(space: Any, normalize: Any, frames: int) -> Training:
    """Build the preprocessing from options. `normalize` is a VecNormalize, its file, or nothing."""

    def one_frame(box: Any) -> spaces.Box:
        width = box.shape[-1] // frames
        return spaces.Box(
            box.low[..., ::frames][..., :width], box.high[..., ::frames][..., :width], dtype=box.dtype
        )

    steps: list[Any] = [Stack(frames, False)] if frames > 1 else []
    if normalize:
        statistics = (
            copy.deepcopy(normalize) if hasattr(normalize, "normalize_obs") else _read_statistics(normalize)
        )
        steps.insert(len(steps) if statistics.observation_space == space else 0, statistics)
    single = each_array(one_frame, space) if frames > 1 else space
    return Training(spaces.Dict(single) if isinstance(single, dict) else single, steps)


def _read_statistics(path: FilePath) -> Any:
    import pickle

    if path is True:
        raise InputError("normalize takes the VecNormalize, or the file that its save() wrote.")
    data = read_bytes(path)
    try:
        statistics = pickle.loads(data)
        statistics.normalize_obs  # noqa: B018
    except Exception as error:  # Damage surfaces as any kind of error in unpickling.
        raise InputError(f"{path}: this is not a file that VecNormalize.save wrote ({error}).") from None
    return statistics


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
    if box.dtype == np.int8:
        return bool(np.isin(box.low, (0, -BYTE_ONE)).all() and (box.high == BYTE_ONE).all())
    is_a_dicts_view = isinstance(space, spaces.Dict) and "view" in space.spaces
    keeps_zeros = is_a_dicts_view or (box.low == 0).any()
    return bool(keeps_zeros and np.isin(box.low, _LOWS).all() and np.isin(box.high, _HIGHS).all())


def saw_other_values(model: Any) -> bool:
    """Return whether the last training observations, which SB3 also saves, cannot be the env's own."""
    last = getattr(model, "_last_obs", None)
    if last is None or _lacks_the_view(model.observation_space):
        return False
    values = np.asarray(_largest(last), float)
    box = _largest(model.observation_space)
    one = BYTE_ONE if box.dtype == np.int8 else 1
    shades = (0, 0.5, 1) if one == 1 else (0, round(one / 2), one)
    is_mostly_shades = np.isin(values, shades).mean() >= _LEAST_SHARE_OF_SHADES
    is_in_bounds = box.low.min() <= values.min() and values.max() <= box.high.max()
    return not (is_mostly_shades and is_in_bounds and np.isin(values, shades[1:]).any())


def in_space(space: Any, seen: Seen, rows: int) -> Any:
    """Convert observations to a model's space, with the axes (episode, row) in front.

    A team's model has one row, and any other model has one for each agent.
    """
    leading = len(seen["view"]), rows
    if isinstance(space, spaces.Dict):
        arrays = in_form("masked", seen) if "observation" in space.spaces else seen
        return {key: arrays[key].reshape(*leading, *(space[key].shape or ())) for key in space}
    if space.dtype == np.int8:
        return in_form("bytes", seen).reshape(*leading, *space.shape)
    if seen["view"].size == np.prod((*leading, *space.shape)):
        return seen["view"].reshape(*leading, *space.shape)
    if space.high.max() <= 1:  # Unlike FlattenObservation's, the flat form is scaled.
        return in_form("flat", seen).reshape(*leading, *space.shape)
    for keys in (LEARNER_KEYS, KEYS):
        flat = np.concatenate([seen[key].reshape(*leading, -1) for key in keys], axis=2, dtype=np.float32)
        if flat.shape[2:] == space.shape:
            return flat
    raise ValueError("no form has that size")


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
