"""Running, comparing, training and reporting.

Names load on first use, so that the command line starts quickly and Torch is imported only when needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evaluation.learning.adapter import SB3Agent
    from evaluation.learning.imitation import demonstrations
    from evaluation.learning.policy import LearnedPolicy
    from evaluation.learning.training import train
    from evaluation.learning.vec_env import AgentVecEnv
    from evaluation.reporting.plots import plot_presence
    from evaluation.results import Results
    from evaluation.running.comparison import compare

__all__ = [
    "AgentVecEnv",
    "LearnedPolicy",
    "Results",
    "SB3Agent",
    "compare",
    "demonstrations",
    "plot_presence",
    "train",
]

_MODULES = {
    "AgentVecEnv": "learning.vec_env",
    "LearnedPolicy": "learning.policy",
    "Results": "results",
    "SB3Agent": "learning.adapter",
    "compare": "running.comparison",
    "demonstrations": "learning.imitation",
    "plot_presence": "reporting.plots",
    "train": "learning.training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'evaluation' has no attribute {name!r}")
    if name in ("AgentVecEnv", "train"):
        import_module("evaluation.extras").require("rl", name)
    return getattr(import_module(f"evaluation.{_MODULES[name]}"), name)
