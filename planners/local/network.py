"""The small network of `ndmapf train`: its input, and its forward pass in NumPy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ndmapf_env.arrays import Array, FloatArray
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.sim.observation import AGENTS, BEARING, COST_TO_GO, OBSTACLES, RISKY, TRANSIT

Layers = Sequence[tuple[Array, Array]]
"""Each layer's weights and biases."""

_NEAR, _NEAREST = 3, 2  # steps each way
_NEAR_PLANES, _NEAREST_PLANES = 3, 7


def features(obs: Mapping[str, Any], join: Callable[..., Any]) -> Any:
    """The network's input, from batched arrays or tensors. `join` is their library's concatenate.

    On a grid it takes the cells within three steps each way: those that bear on the next moves. The
    nearest costs get the most contrast, and bearings become four planes: up, right, down and left.
    """
    view = obs["view"]
    count = len(obs["view"])
    parts = [view]
    if view.ndim == 4:
        radius = view.shape[-1] // 2
        near, nearest = (slice(max(radius - sight, 0), radius + sight + 1) for sight in (_NEAR, _NEAREST))
        agents = view[:, AGENTS, near, near]
        bearing = view[:, BEARING, nearest, nearest] * 8
        parts = [agents == 1, agents == 0.5, (view[:, COST_TO_GO, near, near] * radius).clip(-1, 1)]
        parts += [view[:, channel, nearest, nearest] for channel in (OBSTACLES, TRANSIT, RISKY)]
        parts += [
            (bearing == 8) | (abs(bearing - 1.5) < 1),
            *(abs(bearing - side) < 1.5 for side in (3, 5, 7)),
        ]
    parts += [(obs["goal_offset"] / 4).clip(-1, 1), obs["action_mask"]]
    return join([part.reshape(count, -1) for part in parts], 1)


@kernel
def _fill_planes(views: FloatArray, out: FloatArray) -> None:
    """The part of `features` that comes from a grid view of at least the radius _NEAR."""
    radius = views.shape[-1] // 2
    wide = (2 * _NEAR + 1) ** 2
    narrow = (2 * _NEAREST + 1) ** 2
    for agent in range(len(views)):
        view = views[agent]
        own = out[agent]
        at = 0
        for row in range(radius - _NEAR, radius + _NEAR + 1):
            for col in range(radius - _NEAR, radius + _NEAR + 1):
                own[at] = view[AGENTS, row, col] == 1
                own[at + wide] = view[AGENTS, row, col] == 0.5
                own[at + 2 * wide] = min(max(view[COST_TO_GO, row, col] * radius, -1), 1)
                at += 1
        at = _NEAR_PLANES * wide
        for row in range(radius - _NEAREST, radius + _NEAREST + 1):
            for col in range(radius - _NEAREST, radius + _NEAREST + 1):
                own[at] = view[OBSTACLES, row, col]
                own[at + narrow] = view[TRANSIT, row, col]
                own[at + 2 * narrow] = view[RISKY, row, col]
                bearing = view[BEARING, row, col] * 8
                own[at + 3 * narrow] = (bearing == 8) | (abs(bearing - 1.5) < 1)
                for side in range(1, 4):
                    own[at + (3 + side) * narrow] = abs(bearing - (2 * side + 1)) < 1.5
                at += 1


def quick_features(obs: Mapping[str, Array]) -> FloatArray:
    """The same as `features`, for arrays alone."""
    views = obs["view"]
    if views.ndim != 4 or views.shape[-1] // 2 < _NEAR:
        return features(obs, np.concatenate)
    planes = _NEAR_PLANES * (2 * _NEAR + 1) ** 2 + _NEAREST_PLANES * (2 * _NEAREST + 1) ** 2
    rest = np.concatenate([(obs["goal_offset"] / 4).clip(-1, 1), obs["action_mask"]], 1)
    out = np.empty((len(views), planes + rest.shape[1]), np.float32)
    _fill_planes(np.require(views, np.float32, ["C", "W"]), out)
    out[:, planes:] = rest
    return out


@kernel
def _rectify(signals: FloatArray, bias: FloatArray) -> None:
    for agent in range(len(signals)):
        signal = signals[agent]
        for unit in range(len(signal)):
            total = signal[unit] + bias[unit]
            signal[unit] = 0 if total < 0 else total


def forward(layers: Layers, signals: FloatArray) -> FloatArray:
    """ReLU layers, and a last one that is linear."""
    for weights, bias in layers[:-1]:
        signals = signals @ weights.T
        _rectify(signals, bias.astype(signals.dtype).reshape(len(weights)))
    return signals @ layers[-1][0].T + layers[-1][1]
