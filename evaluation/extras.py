"""Optional dependencies."""

from importlib.util import find_spec

_MODULES = {"rl": ["torch", "stable_baselines3", "sb3_contrib", "tensorboard"], "cluster": ["distributed"]}


class MissingExtra(ImportError):
    pass


def require(extra: str, purpose: str) -> None:
    """Raise an error that names the extra to install, if it is not."""
    if not all(find_spec(module) for module in _MODULES[extra]):
        raise MissingExtra(
            f'{purpose} needs the {extra} extra: in a clone of ndmapf, run pip install ".[{extra}]"'
        )
