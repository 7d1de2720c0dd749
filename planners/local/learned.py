"""The policies that `ndmapf train` writes, played with NumPy alone."""

from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from ndmapf_env import InputError
from ndmapf_env.arrays import Array, FloatArray
from ndmapf_env.checks import flag
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.observation import AGENTS, BEARING, COST_TO_GO, LEARNER_KEYS, OBSTACLES, RISKY, TRANSIT
from planners.local.base import LocalPolicy, Seen


def features(obs: Mapping[str, Any], join: Callable[..., Any]) -> Any:
    """The network's input, from batched arrays or tensors. `join` is their library's concatenate.

    On a grid it takes the cells within three steps each way: those that bear on the next moves. The
    nearest costs get the most contrast, and bearings become four planes: up, right, down and left.
    """
    view, count = obs["view"], len(obs["view"])
    parts = [view]
    if view.ndim == 4:
        radius = view.shape[-1] // 2
        near, nearest = (slice(max(radius - sight, 0), radius + sight + 1) for sight in (3, 2))
        agents, bearing = view[:, AGENTS, near, near], view[:, BEARING, nearest, nearest] * 8
        parts = [agents == 1, agents == 0.5, (view[:, COST_TO_GO, near, near] * radius).clip(-1, 1)]
        parts += [view[:, channel, nearest, nearest] for channel in (OBSTACLES, TRANSIT, RISKY)]
        parts += [
            (bearing == 8) | (abs(bearing - 1.5) < 1),
            *(abs(bearing - side) < 1.5 for side in (3, 5, 7)),
        ]
    parts += [(obs["goal_offset"] / 4).clip(-1, 1), obs["action_mask"]]
    return join([part.reshape(count, -1) for part in parts], 1)


class LearnedPolicy(LocalPolicy):
    """A network that all agents share: ReLU layers, then one logit for each action.

    It samples an unmasked action, which also breaks deadlocks, or takes the likeliest if `deterministic`.
    `about` says how it was trained.
    """

    def __init__(
        self, layers: list[tuple[Array, Array]], about: dict[str, Any], deterministic: bool = False
    ) -> None:
        self.layers, self.about, self.deterministic = layers, about, flag(deterministic, "deterministic")
        self.reset(0)

    @classmethod
    def load(cls, path: FilePath | None = None, deterministic: bool = False) -> "LearnedPolicy":
        """Read a `policy.npz`. With no path, the policy that ships with ndmapf."""
        path = path or str(files(__package__) / "grid-mixed.npz")
        header, arrays = read_archive(path, "policy")
        with unless_damaged(path):
            layers = [(arrays[f"weight{at}"], arrays[f"bias{at}"]) for at in range(len(arrays) // 2)]
            policy = cls(layers, header["about"], deterministic)
            policy._check_layers()
        return policy

    def _check_layers(self) -> None:
        view = tuple(self.about["view"])
        offsets, actions = (2, 5) if len(view) == 3 else (1, view[-1])
        shapes = {"view": view, "goal_offset": (offsets,), "action_mask": (actions,)}
        scores = self.scores({key: np.zeros((1, 1, *shape), np.float32) for key, shape in shapes.items()})
        if scores.shape != (1, 1, actions) or not np.isfinite(scores).all():
            raise ValueError("its layers do not give a number for each action")

    def save(self, path: FilePath) -> None:
        arrays: dict[str, Array] = {}
        for at, (weight, bias) in enumerate(self.layers):
            arrays |= {f"weight{at}": weight, f"bias{at}": bias}
        write_archive(path, "policy", {"about": self.about}, arrays)

    def scores(self, given: Seen) -> FloatArray:
        episodes, agents, *view = given["view"].shape
        if view != self.about["view"]:
            raise InputError(
                f"This policy was trained on views of shape {tuple(self.about['view'])}, not "
                f"{tuple(view)}. Use the same kind of map and the same view_radius."
            )
        rows = {key: given[key].reshape(episodes * agents, *given[key].shape[2:]) for key in LEARNER_KEYS}
        signal = features(rows, np.concatenate)
        for weight, bias in self.layers[:-1]:
            signal = signal @ weight.T
            signal += bias
            np.maximum(signal, 0, out=signal)
        return (signal @ self.layers[-1][0].T + self.layers[-1][1]).reshape(episodes, agents, -1)
