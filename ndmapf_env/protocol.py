"""What it takes to play the env: `act(obs)`, and if wanted `plan(instance)` and `reset()`."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np

from ndmapf_env.arrays import Array
from ndmapf_env.checks import MAX_AGENTS, InputError, Unsupported, check_choice, check_int
from ndmapf_env.model.instance import Instance

TRACKS = ("offline", "local", "messages", "team")
"""Each sees more than the one before."""

_EPISODE_SEEDS = 1 << 48  # that the evaluation uses
_SHUFFLE = 0x9E3779B97F4B  # It is odd, so multiplying by it can be undone.


allows_other_moves = ContextVar("allows_other_moves", default=False)
"""Whether a team planner plays on if the agents did not move as it said. Otherwise it raises."""


@contextmanager
def allowing_other_moves() -> Iterator[None]:
    """For a planner whose actions are meant to be overruled, and whose collisions are then simply counted."""
    token = allows_other_moves.set(True)
    try:
        yield
    finally:
        allows_other_moves.reset(token)


class Agent(Protocol):
    def act(self, obs: Any, /) -> Mapping[str, Any]:
        """Return an action for each agent name in the env's observations."""


def _accepted(function: Callable[..., Any], **keywords: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in keywords.items() if name in parameters}


def track_of(agent: Any) -> str:
    """Return what the agent says that it sees, if it does."""
    track = getattr(agent, "track", "")
    return check_choice(track, "track", TRACKS) if track and isinstance(track, str) else ""


def rounds_of(agent: Any) -> int:
    """Return the rounds of messages that an agent of the messages track has in a step, and otherwise 0."""
    if track_of(agent) != "messages":
        return 0
    if not hasattr(agent, "rounds"):
        raise InputError('A method on the track "messages" must state its rounds, as in `rounds = 1`.')
    return check_int(agent.rounds, "rounds", 1, MAX_AGENTS)


def changing_goals() -> Unsupported:
    return Unsupported("An offline planner cannot follow goals that change. Use PIBT or LaCAM.")


def make_plan(agent: Agent, instance: Instance, on_goal: str) -> Any:
    """Call the agent's `plan` if it has one, with the env's `on_goal` if it takes that.

    The agent gets the instance without its actual dynamics, and without the goals that are yet to come. Its
    `vanishes` agrees with `on_goal`.
    """
    if on_goal == "next" and track_of(agent) == "offline":
        raise changing_goals()
    plan = getattr(agent, "plan", None)
    known = instance.without_later_goals() if on_goal == "next" else instance
    known = known.without_actual().with_on_goal(on_goal)
    return None if plan is None else plan(known, **_accepted(plan, on_goal=on_goal))


def method_seed(episode_seed: int) -> int:
    """Return the seed that a method gets. With the episode's own seed it could foresee every draw.

    It is the seed of no episode of the evaluation. This guards against mistakes, and keeps no secret.
    """
    return _EPISODE_SEEDS + int(episode_seed) * _SHUFFLE % _EPISODE_SEEDS


def noise_seed(seed: int) -> int:
    """Return the seed for our own agents' random choices.

    It is the same for an episode's seed and its `method_seed`.
    """
    is_a_methods = _EPISODE_SEEDS <= seed < 2 * _EPISODE_SEEDS
    return int(seed) * pow(_SHUFFLE, -1, _EPISODE_SEEDS) % _EPISODE_SEEDS if is_a_methods else int(seed)


def begin_episode(agent: Agent, seed: int) -> None:
    """Call the agent's `reset` if it has one, with `seed` if it takes one."""
    reset = getattr(agent, "reset", None)
    if reset is not None:
        reset(**_accepted(reset, seed=seed))


def batched_actor_of(agent: Agent, seeds: Sequence[int]) -> Callable[[Any], Array] | None:
    """Return the agent's batched actor: a function from `Episodes` to the actions in all of them.

    It is None if the agent cannot play so, or if a subclass has changed how it plays one episode.
    """
    owner = next((kind for kind in type(agent).__mro__ if "batched_actor" in vars(kind)), None)
    if owner is None or not plays_as(agent, owner):
        return None
    return agent.batched_actor(seeds)  # type: ignore[attr-defined]


def plays_as(agent: Any, kind: type) -> bool:
    """Return whether `act` and `reset` are those of this class."""
    return all(
        getattr(getattr(agent, name, None), "__func__", getattr(agent, name, None))
        is getattr(kind, name, None)
        for name in ("act", "reset")
    )


def stacked(obs: Mapping[str, Mapping[str, Array]], keys: Iterable[str]) -> dict[str, Array]:
    """Return some keys of all agents' observations, as (agent, ...) arrays."""
    try:
        return {key: np.array([seen[key] for seen in obs.values()]) for key in keys}
    except (AttributeError, LookupError, TypeError):
        raise InputError(
            "act takes the env's observations as they come: a dict from agent name to a dict with "
            f"the keys {', '.join(keys)}."
        ) from None
