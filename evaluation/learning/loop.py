"""The loop that every training runs: progress, TensorBoard logs and checkpoints."""

import time
from collections.abc import Callable
from typing import Any

from stable_baselines3.common.logger import configure

from evaluation.learning.folder import TrainingFolder
from evaluation.learning.network import snapshot
from evaluation.progress import progress_bar
from planners.local.learned import LearnedPolicy

CHECKPOINT_SECONDS = 30


class TrainingLoop:
    """Trains an SB3 `model`. `about` describes the training so far, and has its `steps` and `seconds`."""

    def __init__(self, model: Any, folder: TrainingFolder, about: dict[str, Any]) -> None:
        self._model = model
        self._folder = folder
        self._about = about
        self._began = time.perf_counter() - about["seconds"]
        model.set_logger(configure(str(folder.path / "tensorboard"), ["tensorboard"]))

    @property
    def seconds(self) -> float:
        """The training time so far, with that of earlier runs."""
        return time.perf_counter() - self._began

    def run(
        self, steps: int, learn: Callable[[], None], export: Callable[[Any], LearnedPolicy], progress: bool
    ) -> LearnedPolicy:
        """Call `learn`, which must raise `about["steps"]`, until there are `steps`.

        Return the saved policy.
        """
        about = self._about

        def save() -> LearnedPolicy:
            about["seconds"] = round(self.seconds, 1)
            policy = export(about)
            self._folder.save(about, snapshot(self._model.policy), policy)
            return policy

        with progress_bar("training", steps, progress) as advance:
            advance(about["steps"])
            while (done := about["steps"]) < steps:
                learn()
                advance(about["steps"] - done)
                if self.seconds > about["seconds"] + CHECKPOINT_SECONDS:
                    save()
        self._model.logger.close()
        return save()
