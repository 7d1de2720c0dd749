"""A training folder: its checkpoint and its policy, which belong to one training and are never lost."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from evaluation.locking import locked
from evaluation.outputs import set_aside
from ndmapf_env import PRESETS, InputError
from ndmapf_env.arrays import Array
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive
from ndmapf_env.files.storage import FilePath
from ndmapf_env.sim.sources import Source, draw, resolved
from planners.local.learned import LearnedPolicy


def describe(task: Source) -> str:
    """Return a text that identifies a task.

    Samplers are told apart by the instance that they give for seed 0.
    """
    return task if isinstance(task, str) and task in PRESETS else draw(resolved(task), 0).fingerprint


class TrainingFolder:
    """The folder of one training. `settings` identify the training."""

    def __init__(self, folder: FilePath, settings: Mapping[str, Any]) -> None:
        self.path = Path(folder)
        self.settings = settings
        self.checkpoint = self.path / "checkpoint.npz"
        self._policy = self.path / "policy.npz"

    @contextmanager
    def opened(self) -> Iterator[tuple[dict[str, Any], dict[str, Array]] | None]:
        """Lock the folder, and yield the checkpoint's description and arrays, or None if there is no
        checkpoint.
        """
        with locked(self.path):
            stored = self._read_checkpoint() if self.checkpoint.exists() else None
            self._make_room_for_policy(has_checkpoint=stored is not None)
            yield stored

    def _read_checkpoint(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = read_archive(self.checkpoint, "checkpoint")
        with unless_damaged(self.checkpoint):
            about = dict(header["about"])
            about["steps"] = int(about["steps"])
            about["seconds"] = float(about["seconds"])
        if changed := [
            f"{key}={about.get(key)!r}" for key, value in self.settings.items() if about.get(key) != value
        ]:
            raise InputError(
                f"{self.checkpoint} was trained with {', '.join(changed)}; use those, or another folder."
            )
        return about, arrays

    def _make_room_for_policy(self, has_checkpoint: bool) -> None:
        if not self._policy.exists():
            return
        about = None
        with suppress(InputError):
            about = LearnedPolicy.load(self._policy).about
        if has_checkpoint and about is None:  # It is damaged, and the checkpoint repairs it.
            set_aside(self._policy)
        elif not has_checkpoint or any(
            (about or {}).get(key) != value for key, value in self.settings.items()
        ):
            raise InputError(
                f"{self._policy} is there already, and this training did not write it. Use another folder."
            )

    def save(self, about: dict[str, Any], arrays: Mapping[str, Array], policy: LearnedPolicy) -> None:
        write_archive(self.checkpoint, "checkpoint", {"about": about}, arrays)
        policy.save(self._policy)
