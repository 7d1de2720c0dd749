"""The small network of `ndmapf train`: its input, and its forward pass in NumPy."""

from collections.abc import Mapping, Sequence

import numpy as np

from ndmapf_env.arrays import Array, FloatArray, matmul
from ndmapf_env.compiled.jit import kernel
from ndmapf_env.sim.observation import AGENTS, BEARING, COST_TO_GO, OBSTACLES, RISKY, TRANSIT

Layers = Sequence[tuple[Array, Array]]
"""Each layer's weights and biases."""

_NEAR = 3  # steps each way
_NEAREST = 2  # steps each way
_NEAR_PLANES = 3
_NEAREST_PLANES = 7


@kernel
def _fill_planes(views: FloatArray, near: int, nearest: int, out: FloatArray) -> None:
    """Write the input planes.

    The nearest costs get the most contrast, and bearings become four planes: up, right, down and left.
    """
    radius = views.shape[-1] // 2
    wide, narrow = (2 * near + 1) ** 2, (2 * nearest + 1) ** 2
    for agent in range(len(views)):
        view = views[agent]
        own = out[agent]
        at = 0
        for row in range(radius - near, radius + near + 1):
            for col in range(radius - near, radius + near + 1):
                own[at] = view[AGENTS, row, col] == 1
                own[at + wide] = view[AGENTS, row, col] == 0.5
                own[at + 2 * wide] = min(max(view[COST_TO_GO, row, col] * radius, -1), 1)
                at += 1
        at = _NEAR_PLANES * wide
        for row in range(radius - nearest, radius + nearest + 1):
            for col in range(radius - nearest, radius + nearest + 1):
                own[at] = view[OBSTACLES, row, col]
                own[at + narrow] = view[TRANSIT, row, col]
                own[at + 2 * narrow] = view[RISKY, row, col]
                bearing = view[BEARING, row, col] * 8
                own[at + 3 * narrow] = (bearing == 8) | (abs(bearing - 1.5) < 1)
                for side in range(1, 4):
                    own[at + (3 + side) * narrow] = abs(bearing - (2 * side + 1)) < 1.5
                at += 1


def features(obs: Mapping[str, Array]) -> FloatArray:
    """Return the network's input, for a batch. On a grid it takes the cells that bear on the next moves."""
    views = np.require(obs["view"], np.float32, ["C", "W"])
    rest = np.concatenate(
        [(obs["goal_offset"] / 4).clip(-1, 1), obs["action_mask"]], axis=1, dtype=np.float32
    )
    if views.ndim != 4:
        return np.concatenate([views.reshape(len(views), -1), rest], axis=1)
    near, nearest = (min(sight, views.shape[-1] // 2) for sight in (_NEAR, _NEAREST))
    planes = _NEAR_PLANES * (2 * near + 1) ** 2 + _NEAREST_PLANES * (2 * nearest + 1) ** 2
    out = np.empty((len(views), planes + rest.shape[1]), np.float32)
    _fill_planes(views, near, nearest, out)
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
    """Apply ReLU layers, and a last layer that is linear."""
    for weights, bias in layers[:-1]:
        signals = matmul(signals, weights.T)
        _rectify(signals, bias.astype(signals.dtype).reshape(len(weights)))
    return matmul(signals, layers[-1][0].T) + layers[-1][1]
