"""A policy from any library."""

import inspect
import secrets
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from ndmapf_env import InputError
from ndmapf_env.arrays import FloatArray
from ndmapf_env.checks import InputTypeError, check_choice
from ndmapf_env.sim.forms import FORMS, in_form
from ndmapf_env.sim.observation import KEYS
from planners.local.base import LocalPolicy, Seen


def preferring(actions: Any, count: int) -> FloatArray:
    """Return scores that prefer these actions, and tie the others."""
    return (np.asarray(actions)[..., None] == np.arange(count)).astype(float)


def _takes(function: Callable[..., Any], **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(**keywords)
    except TypeError:
        return False
    except ValueError:  # A compiled function has no signature to read.
        return not keywords
    return True


class BatchPolicy(LocalPolicy):
    """This wrapper gives `act(obs)` to a policy from any library, so that it can be compared and scored.

    Args:
        function: A function that takes the observations of all n agents as arrays. It returns n actions, or
            scores of the shape (n, actions), of which the best unmasked one is taken. If it has a `reset()`
            or `reset(seed)`, or is a method of an object that has one, that is called before each episode.
        observation: The form of observation that the function takes: "dict", "flat", "bytes", "image" or
            "masked".
    """

    deterministic = True
    keys = KEYS
    takes_batches = False  # The function may keep state, or draw from a global generator.

    def __init__(self, function: Callable[[Any], Any], observation: str = "flat") -> None:
        if not callable(function):
            raise InputTypeError(
                f"BatchPolicy takes a function of a batch of observations, not {function!r}."
            )
        self.function = function
        self.observation = check_choice(observation, "observation form", FORMS)
        self.reset(0)

    def _forget(self, seed: int | None) -> None:
        function = getattr(self.function, "func", self.function)  # of a partial
        reset = getattr(getattr(function, "__self__", function), "reset", None)
        if not callable(reset):
            return
        if _takes(reset, seed=seed) and "seed" in inspect.signature(reset).parameters:
            reset(seed=secrets.randbits(32) if seed is None else seed)
        elif _takes(reset):
            reset()
        else:
            raise InputError(
                f"BatchPolicy cannot call {reset!r} before each episode, for it needs other arguments than "
                "`seed`. Give it an object whose reset() does that."
            )

    def scores(self, given: Seen) -> FloatArray:
        seen = {key: rows[0] for key, rows in given.items()}
        agents, actions = seen["action_mask"].shape
        with sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext():
            answer = self.function(in_form(self.observation, seen))
        try:
            found = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer, float)
        except (TypeError, ValueError):
            raise InputError(f"The function must return one array of numbers, not {answer!r:.200}.") from None
        if found.shape == (agents, actions) and not np.isnan(found).any():
            return np.nan_to_num(found)[None]
        if found.shape in ((agents,), (agents, 1)) and np.isin(found, np.arange(actions)).all():
            return preferring(found.ravel(), actions)[None]
        raise InputError(
            f"The function must return {agents} actions from 0 to {actions - 1}, or scores of shape "
            f"{(agents, actions)} without NaN. It gave shape {found.shape}: {found.ravel()[:5]} ..."
        )
