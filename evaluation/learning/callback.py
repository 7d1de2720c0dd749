"""A callback for Stable-Baselines3 that keeps the best model by our score."""

import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from evaluation.comparison import compare
from evaluation.outputs import set_aside
from ndmapf_env import InputError, Instance
from ndmapf_env.checks import check_bool, check_int
from ndmapf_env.files.storage import FilePath, write_atomically
from planners.local.sb3 import SB3Agent


class ScoreCallback(BaseCallback):
    """This callback scores a model while it learns, and saves it whenever it is the best so far.

    Use it in place of `EvalCallback`, which counts each agent as an episode. It logs `eval/score` and
    `eval/success`, and scores the model at the end of the training too.

    Args:
        instances: The instances to play. Choosing a model by them is training, so they must be no test split.
        out: The folder for `best_model.zip`, and with a VecNormalize for `best_vecnormalize.pkl`. Files of
            those names from another training are renamed.
        every: The agent-steps between two evaluations.
        episodes: The number of episodes of each instance.
        deterministic: Whether the model takes its most likely action. Otherwise it samples.
        **options: Options of `compare`, such as `view_radius`.

    Attributes:
        best_score (float): The score of the saved model.
    """

    def __init__(
        self,
        instances: Iterable[Instance],
        out: FilePath,
        every: int = 100_000,
        episodes: int = 3,
        deterministic: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        self._instances = list(instances) if isinstance(instances, Iterable) else [instances]
        if not self._instances or not all(isinstance(one, Instance) for one in self._instances):
            raise InputError(f"ScoreCallback takes a list of at least one Instance, not {instances!r:.80}.")
        self._folder = Path(out)
        self._every = check_int(every, "every", 1)
        self._deterministic = check_bool(deterministic, "deterministic")
        self._options = {"episodes": check_int(episodes, "episodes", 1), "progress": False, **options}
        self._scored_at = 0
        self.best_score = -math.inf

    def _score(self) -> None:
        self._scored_at = self.num_timesteps
        results = compare(
            {"model": SB3Agent(self.model, self._deterministic)}, self._instances, **self._options
        )
        if errors := results.errors():
            raise InputError(f"The model cannot be scored: {errors[0]}")
        figures = results.summary(by=()).iloc[0]
        for name in ("score", "success"):
            self.logger.record(f"eval/{name}", figures[name])
        if figures["score"] > self.best_score:
            self._save()
            self.best_score = float(figures["score"])

    def _save(self) -> None:
        model, statistics = self._folder / "best_model.zip", self._folder / "best_vecnormalize.pkl"
        for path in (model, statistics) if self.best_score == -math.inf else ():
            set_aside(path)
        self.model.save(content := io.BytesIO())
        write_atomically(model, content.getvalue())
        if normalize := self.model.get_vec_normalize_env():
            normalize.save(str(statistics))

    def _on_step(self) -> bool:
        if self.num_timesteps - self._scored_at >= self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()
        self.logger.dump(self.num_timesteps)
