"""The policies that `ndmapf train` writes, played with NumPy alone."""

from importlib.resources import files
from typing import Any

import numpy as np

from ndmapf_env import InputError
from ndmapf_env.arrays import Array, FloatArray
from ndmapf_env.checks import flag
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.observation import LEARNER_KEYS
from planners.local.base import LocalPolicy, Seen
from planners.local.network import logits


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
        return logits(self.layers, rows).reshape(episodes, agents, -1)
