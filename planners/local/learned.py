"""The policies that `ndmapf train` writes, played with NumPy alone."""

import copy
import hashlib
from importlib.resources import files
from typing import Any, Self

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import Array, FloatArray
from ndmapf_env.checks import Unsupported, check_bool
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.observation import HEADING
from planners.errors import NotPlanned, require_instance
from planners.local.base import LocalPolicy, Seen
from planners.local.careful.features import HANDSHAKE, RULE, SHIELD
from planners.local.careful.features import SIZE as CAREFUL_SIZE
from planners.local.careful.observing import CAREFUL_KEYS, Observer
from planners.local.egocentric import ACTIONS, VIEW_SHAPE, egocentric_features
from planners.local.logit_bias import biased_logits
from planners.local.network import features, forward
from planners.local.talking import ADDRESSES, addressed, talk

GENERALIST_INPUT = "surroundings"
CAREFUL = "careful"
TALKER = "talker"
"""The "input" in the `about` of a generalist, and of a network of the recipes `careful` and `talker`."""


class LearnedPolicy(LocalPolicy):
    """A learned policy is a network that all agents share. It plays with NumPy alone.

    Get one from `careful`, `talker`, `generalist` or `load`. A network that was trained under right of way or
    the handshake follows that rule in any env, and needs `plan(instance)` to learn the map.

    Args:
        layers: The weights and biases of the ReLU layers, and then of a layer with one logit for each action.
        about: A description of how the network was trained.
        deterministic: Whether to take the most likely unmasked action. Otherwise it samples, which also
            breaks deadlocks.
    """

    training_mask = "walls"  # A careful network works the rule out by itself.
    guard = RULE
    _rounds_views = True
    _observer: Observer | None = None

    def __init__(
        self, layers: list[tuple[Array, Array]], about: dict[str, Any], deterministic: bool = False
    ) -> None:
        self.layers = layers
        self.about = about
        self.deterministic = check_bool(deterministic, "deterministic")
        if self.is_careful:
            self.keys = CAREFUL_KEYS
        if (mask := "handshake" if self.is_talker else about.get("mask", "walls")) != "walls":
            self._was_trained_with(mask, rounds=self.is_talker)
            self.guard = HANDSHAKE if self.is_talker else RULE
        if self.is_generalist or self.is_careful:  # Its file has 16 bits for each weight.
            self.layers = [(weight.astype(np.float32), bias.astype(np.float32)) for weight, bias in layers]
        self.reset(0)

    @classmethod
    def load(cls, path: FilePath | None = None, deterministic: bool = False) -> "LearnedPolicy":
        """Read the `policy.npz` at `path`, or else the shipped policy `ppo`.

        `deterministic` is as for the class.
        """
        path = path or str(files(__package__) / "grid-mixed.npz")
        header, arrays = read_archive(path, "policy")
        with unless_damaged(path):
            layers = [(arrays[f"weight{at}"], arrays[f"bias{at}"]) for at in range(len(arrays) // 2)]
            policy = cls(layers, header["about"], deterministic)
            policy._check_layers()
        return policy

    @classmethod
    def generalist(cls, deterministic: bool = False) -> "LearnedPolicy":
        """Return the shipped policy for grids of any kind and size. `deterministic` is as for the class."""
        return cls.load(str(files(__package__) / "generalist.npz"), deterministic)

    @classmethod
    def careful(cls, deterministic: bool = False) -> "LearnedPolicy":
        """Return the shipped policy that follows right of way, and so never collides.

        It plays on grids of any kind and size. `deterministic` is as for the class.
        """
        return cls.load(str(files(__package__) / "careful.npz"), deterministic)

    @classmethod
    def talker(cls, deterministic: bool = False) -> "LearnedPolicy":
        """Return the shipped policy of the messages track, which keeps to the handshake and never collides.

        It plays on grids of any kind and size. `deterministic` is as for the class.
        """
        return cls.load(str(files(__package__) / "talker.npz"), deterministic)

    @property
    def is_talker(self) -> bool:
        """Whether the network sends messages."""
        return self.about.get("input") == TALKER

    @property
    def is_careful(self) -> bool:
        """Whether the network takes the input of `careful`."""
        return self.about.get("input") in (CAREFUL, TALKER)

    @property
    def is_generalist(self) -> bool:
        """Whether the network takes the generalist's input."""
        return self.about.get("input") == GENERALIST_INPUT

    @property
    def needs_steering(self) -> bool:  # type: ignore[override]
        """Whether the network knows nothing of headings."""
        return self.is_careful or self.is_generalist or self.about["view"][0] == HEADING

    @property
    def fingerprint(self) -> str:
        """A hash of its weights."""
        return hashlib.sha256(b"".join(part.tobytes() for layer in self.layers for part in layer)).hexdigest()

    def under_a_shield(self) -> Self:
        """Return a copy that knows it is under a shield, where pushing is safe.

        The shield replaces its rule.
        """
        told = super().under_a_shield()
        told.guard = SHIELD
        return told

    def under_the_handshake(self) -> Self:
        """Return a copy that knows it may follow closely, and need not yield. That replaces its rule."""
        told = copy.copy(super().under_the_handshake())
        told.guard = HANDSHAKE
        return told

    def plan(self, instance: Instance) -> None:
        """Give a careful network the map and the number of agents of `instance`. It takes nothing else."""
        super().plan(instance)
        if not self.needs_steering and require_instance(instance).headings is None:
            raise Unsupported("This policy was trained with headings, and the instance has none.")
        if self.is_careful:
            self._observer = None
            self._observer = Observer(require_instance(instance))

    def _check_layers(self) -> None:
        if self.is_careful:
            outputs = self._outputs(np.zeros((1, CAREFUL_SIZE + ADDRESSES * self.is_talker), np.float32))
            if outputs.shape[1] < ACTIONS or not np.isfinite(outputs).all():
                raise ValueError("its layers do not give a number for each action")
            return
        view = VIEW_SHAPE if self.is_generalist else tuple(self.about["view"])
        offsets, actions = (2, ACTIONS) if len(view) == 3 else (1, view[-1])
        shapes = {"view": view, "goal_offset": (offsets,), "action_mask": (actions,)}
        scores = self.scores({key: np.ones((1, 1, *shape), np.float32) for key, shape in shapes.items()})
        if scores.shape != (1, 1, actions) or not np.isfinite(scores).all():
            raise ValueError("its layers do not give a number for each action")

    def save(self, path: FilePath) -> None:
        """Write a `policy.npz` to `path`."""
        arrays: dict[str, Array] = {}
        for at, (weight, bias) in enumerate(self.layers):
            arrays |= {f"weight{at}": weight, f"bias{at}": bias}
        if self.is_generalist or self.is_careful:
            arrays = {name: array.astype(np.float16) for name, array in arrays.items()}
        write_archive(path, "policy", {"about": self.about}, arrays)

    def scores(self, given: Seen) -> FloatArray:
        episodes, agents, *view = given["view"].shape
        rows = {key: array.reshape(episodes * agents, *array.shape[2:]) for key, array in given.items()}
        if self.is_careful:
            return self._careful_scores(rows, agents).reshape(episodes, agents, -1)
        if self.is_generalist:
            return self._scores_of_a_generalist(rows).reshape(episodes, agents, -1)
        if self.needs_steering:
            view[0], rows["view"] = HEADING, rows["view"][:, :HEADING]
        if view != self.about["view"]:
            raise InputError(
                f"This policy was trained on views of shape {tuple(self.about['view'])}, not "
                f"{tuple(view)}. Use the same kind of map and the same view_radius."
            )
        return forward(self.layers, features(rows)).reshape(episodes, agents, -1)

    def _scores_of_a_generalist(self, rows: Seen) -> FloatArray:
        seen = egocentric_features(rows)
        seen.set_shield_flags(self.guard == SHIELD)
        logits = forward(self.layers, seen.features)[:, :ACTIONS]
        logits = biased_logits(logits, seen, rows["view"]) if self.guard == SHIELD else logits
        return seen.for_everyone(seen.log_probabilities(logits))

    def _outputs(self, features: FloatArray) -> FloatArray:
        return (talk if self.is_talker else forward)(self.layers, features)

    def _careful_scores(self, rows: Seen, agents: int) -> FloatArray:
        if self._observer is None:
            raise NotPlanned(self)
        seen = self._observer.observe(rows, self.guard)
        if self.is_talker:
            seen = addressed(seen, self._observer.cells[rows["vertex"].ravel()], agents)
        scores = seen.log_probabilities(self._outputs(seen.features)[:, :ACTIONS])
        if self.guard == SHIELD:
            return seen.for_everyone(scores)
        # No noise, however rare, may outweigh the rule.
        return seen.for_everyone(np.where(seen.allowed, scores, -np.inf), never=-np.inf)
