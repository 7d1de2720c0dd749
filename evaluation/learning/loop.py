"""The loop that every recipe runs: resuming, progress, TensorBoard logs and checkpoints."""

import time
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.logger import configure

from evaluation.learning.network import restore, snapshot
from evaluation.locking import locked
from evaluation.outputs import set_aside
from evaluation.progress import progress_bar
from ndmapf_env import PRESETS, InputError
from ndmapf_env.checks import check_int
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive
from ndmapf_env.files.storage import FilePath
from ndmapf_env.sim.sources import Source, draw, resolved
from planners.local.learned import LearnedPolicy

CHECKPOINT_SECONDS = 30

About = dict[str, Any]
"""Describes a training so far. It has the recipe's settings, and its `steps` and `seconds`."""


def describe(task: Source) -> str:
    """Return a text that identifies a task. Samplers are told apart by their instance for seed 0."""
    return task if isinstance(task, str) and task in PRESETS else draw(resolved(task), 0).fingerprint


class Recipe(ABC):
    """A recipe trains its SB3 `model` for `steps`. Its `settings` tell its folder from another training's."""

    model: Any
    steps: int
    settings: dict[str, Any]

    def begin(self, about: About, is_new: bool) -> None:  # noqa: B027
        """Get ready to learn. Unless the training `is_new`, the model has the checkpoint's weights."""

    @abstractmethod
    def learn(self, about: About, folder: Path) -> None:
        """Learn for a while, and raise `about["steps"]`."""

    @abstractmethod
    def exported(self, about: About) -> LearnedPolicy: ...

    def _differences(self, about: About) -> list[str]:
        return [
            f"{key}={about.get(key)!r}" for key, value in self.settings.items() if about.get(key) != value
        ]

    def _resume(self, checkpoint: Path) -> About:
        header, weights = read_archive(checkpoint, "checkpoint")
        with unless_damaged(checkpoint):
            about = dict(header["about"])
            about |= {"steps": int(about["steps"]), "seconds": float(about["seconds"])}
        if changed := ", ".join(self._differences(about)):
            raise InputError(f"{checkpoint} was trained with {changed}; use those, or another folder.")
        with unless_damaged(checkpoint):
            restore(self.model.policy, weights)
        return about

    def _make_room_for(self, policy: Path, is_new: bool) -> None:
        about = None
        with suppress(InputError):
            about = LearnedPolicy.load(policy).about
        if about is None and not is_new:  # It is damaged, and the checkpoint repairs it.
            set_aside(policy)
        elif is_new or self._differences(about or {}):
            raise InputError(
                f"{policy} is there already, and this training did not write it. Use another folder."
            )

    def train(self, out: FilePath, threads: int, progress: bool, command: str) -> LearnedPolicy:
        """Train, or go on training, and return the policy that is then in the folder `out`."""
        torch.set_num_threads(threads := check_int(threads, "threads", 1))
        with locked(folder := Path(out)):
            is_new = not (folder / "checkpoint.npz").exists()
            about = self.settings | {"steps": 0, "seconds": 0.0}
            about |= {} if is_new else self._resume(folder / "checkpoint.npz")
            if (folder / "policy.npz").exists():
                self._make_room_for(folder / "policy.npz", is_new)
            about |= {"command": command, "threads": threads}
            self.begin(about, is_new)
            self.model.set_logger(configure(str(folder / "tensorboard"), ["tensorboard"]))
            self._learn_to_the_end(about, folder, progress)
            self.model.logger.close()
            return self._save(about, folder)

    def _learn_to_the_end(self, about: About, folder: Path, progress: bool) -> None:
        saved = about["seconds"]
        began = time.perf_counter() - saved
        with progress_bar("training", self.steps, progress) as advance:
            advance(about["steps"])
            while (done := about["steps"]) < self.steps:
                self.learn(about, folder)
                about["seconds"] = round(time.perf_counter() - began, 1)
                advance(about["steps"] - done)
                if about["seconds"] > saved + CHECKPOINT_SECONDS:
                    saved = about["seconds"]
                    self._save(about, folder)

    def _save(self, about: About, folder: Path) -> LearnedPolicy:
        write_archive(folder / "checkpoint.npz", "checkpoint", {"about": about}, snapshot(self.model.policy))
        policy = self.exported(about)
        policy.save(folder / "policy.npz")
        return policy
