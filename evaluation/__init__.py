"""Running, comparing, training and reporting.

Names load on first use, so that the command line starts quickly and Torch is imported only when needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evaluation.comparison import compare
    from evaluation.learning.callback import ScoreCallback
    from evaluation.learning.careful.recipe import train_careful
    from evaluation.learning.expert import Expert
    from evaluation.learning.generalist.model import GeneralistPolicy
    from evaluation.learning.generalist.recipe import train_generalist
    from evaluation.learning.imitation import demonstrations
    from evaluation.learning.network import ViewCNN
    from evaluation.learning.talker.recipe import train_talker
    from evaluation.learning.training import train
    from evaluation.learning.vec_env import AgentVecEnv
    from evaluation.reporting.plots import plot_presence
    from evaluation.results import Results
    from evaluation.scoring.scorecard import Scorecard
    from evaluation.scoring.scoring import score
    from evaluation.scoring.suites import suite_instances
    from planners.local.function import BatchPolicy
    from planners.local.learned import LearnedPolicy
    from planners.local.sb3 import SB3Agent

__all__ = [
    "AgentVecEnv",
    "BatchPolicy",
    "Expert",
    "GeneralistPolicy",
    "LearnedPolicy",
    "Results",
    "SB3Agent",
    "ScoreCallback",
    "Scorecard",
    "ViewCNN",
    "compare",
    "demonstrations",
    "plot_presence",
    "score",
    "suite_instances",
    "train",
    "train_careful",
    "train_generalist",
    "train_talker",
]

_MODULES = {
    "AgentVecEnv": "evaluation.learning.vec_env",
    "BatchPolicy": "planners.local.function",
    "Expert": "evaluation.learning.expert",
    "GeneralistPolicy": "evaluation.learning.generalist.model",
    "LearnedPolicy": "planners.local.learned",
    "Results": "evaluation.results",
    "SB3Agent": "planners.local.sb3",
    "ScoreCallback": "evaluation.learning.callback",
    "Scorecard": "evaluation.scoring.scorecard",
    "ViewCNN": "evaluation.learning.network",
    "compare": "evaluation.comparison",
    "demonstrations": "evaluation.learning.imitation",
    "plot_presence": "evaluation.reporting.plots",
    "score": "evaluation.scoring.scoring",
    "suite_instances": "evaluation.scoring.suites",
    "train": "evaluation.learning.training",
    "train_careful": "evaluation.learning.careful.recipe",
    "train_generalist": "evaluation.learning.generalist.recipe",
    "train_talker": "evaluation.learning.talker.recipe",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'evaluation' has no attribute {name!r}")
    if name.startswith("train") or name in ("AgentVecEnv", "GeneralistPolicy", "ScoreCallback", "ViewCNN"):
        import_module("evaluation.extras").require("rl", name)
    return getattr(import_module(_MODULES[name]), name)
