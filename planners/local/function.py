"""A policy from any library."""

import inspect
import secrets
import sys
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.checks import MAX_AGENTS, InputTypeError, check_choice, check_int
from ndmapf_env.sim.forms import FORMS, in_form
from ndmapf_env.sim.neighbours import MOST_NEIGHBOURS, neighbours_of
from ndmapf_env.sim.observation import KEYS, has_vanished
from planners.errors import NotPlanned, require_instance
from planners.local.base import LocalPolicy, Seen
from planners.local.rule import RightOfWayRule, other_map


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
        neighbours: If it is given, the function also gets each agent's nearest agents in view and their
            offsets, as the env's option of that name gives them. It is then on the track "messages", and
            needs `plan(instance)`.
        rounds: With `neighbours`, the number of hops over which the function passes messages in a step.
    """

    deterministic = True
    keys = KEYS
    _map: RightOfWayRule | None = None
    takes_batches = False  # The function may keep state, or draw from a global generator.

    def __init__(
        self,
        function: Callable[[Any], Any],
        observation: str = "flat",
        neighbours: int | None = None,
        rounds: int = 1,
    ) -> None:
        if not callable(function):
            raise InputTypeError(
                f"BatchPolicy takes a function of a batch of observations, not {function!r}."
            )
        self.function = function
        self.observation = check_choice(observation, "observation form", FORMS)
        self.neighbours = (
            None if neighbours is None else check_int(neighbours, "neighbours", 1, MOST_NEIGHBOURS)
        )
        check_int(rounds, "rounds", 1, MAX_AGENTS)
        if self.neighbours:
            self.track, self.rounds = "messages", int(rounds)
        elif rounds != 1:
            raise InputError("rounds goes with neighbours=k, which says whom each agent hears.")
        self.reset(0)

    def plan(self, instance: Instance) -> None:
        """Take the map of `instance`, on which the neighbours are found."""
        super().plan(instance)
        self._map = RightOfWayRule(require_instance(instance).graph) if self.neighbours else None

    def _neighbours_in(self, seen: Seen) -> tuple[IntArray, ...]:
        if not self.neighbours:
            return ()
        if self._map is None:
            raise NotPlanned(self)
        vertices = seen["vertex"].ravel()
        if not 0 <= vertices.min() <= vertices.max() < self._map.grid.num_vertices:
            raise other_map()
        radius = seen["view"].shape[-1] // 2
        return neighbours_of(self._map.grid.cells, vertices, has_vanished(seen), radius, self.neighbours)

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
            answer = self.function(in_form(self.observation, seen), *self._neighbours_in(seen))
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
