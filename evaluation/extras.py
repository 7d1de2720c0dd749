"""Optional dependencies."""

from importlib.util import find_spec

from ndmapf_env.checks import MissingExtra

_MODULES = {"rl": ["torch", "stable_baselines3", "sb3_contrib", "tensorboard"], "cluster": ["distributed"]}


def require(extra: str, purpose: str) -> None:
    """Raise an error that names the extra to install, if it is not."""
    if not all(find_spec(module) for module in _MODULES[extra]):
        raise MissingExtra.of(extra, purpose)
