"""What it takes to play the env: `act(obs)`, and if wanted `plan(instance)` and `reset()`."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from ndmapf_env.arrays import Array
from ndmapf_env.checks import InputError


class Agent(Protocol):
    def act(self, obs: Any, /) -> Mapping[str, Any]:
        """An action for each agent name in the env's observations."""


def begin_episode(agent: Agent, seed: int) -> None:
    """Call the agent's `reset` if it has one, with `seed` if it takes one."""
    reset = getattr(agent, "reset", None)
    if reset is not None:
        reset(**({"seed": seed} if "seed" in inspect.signature(reset).parameters else {}))


def stacked(obs: Mapping[str, Mapping[str, Array]], keys: Iterable[str]) -> dict[str, Array]:
    """Some keys of all agents' observations, as (agent, ...) arrays."""
    try:
        return {key: np.array([seen[key] for seen in obs.values()]) for key in keys}
    except (AttributeError, LookupError, TypeError):
        raise InputError(
            "act takes the env's observations as they come: a dict from agent name to a dict with "
            f"the keys {', '.join(keys)}."
        ) from None
