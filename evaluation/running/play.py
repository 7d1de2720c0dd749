"""Playing a method: how it is seeded, what it is told, and when it is reset.

A case's episodes are played in a batch if the agent can, and otherwise one by one.
"""

import random
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.libraries import is_ours
from evaluation.running.methods import Method
from ndmapf_env import InputError, parallel_env
from ndmapf_env.arrays import Array, FloatArray, IntArray
from ndmapf_env.compiled.clock import clock
from ndmapf_env.envs.parallel import PathFindingEnv
from ndmapf_env.protocol import allowing_other_moves, batched_actor_of, begin_episode, method_seed
from ndmapf_env.sim.episodes import Episodes

OUTCOME = (
    "cost",
    "makespan",
    "collisions",
    "success",
    "finished",
    "steps",
    "agents_home",
    "goals",
    "covered",
    "moves",
    "under_way",
)
STEPS = OUTCOME.index("steps")
_WHERE_NOT_RECORDED = {"moves": np.nan, "under_way": 0.0}  # the last of OUTCOME
_AGENTS_IN_A_BATCH = 2048  # With more, their observations no longer fit in the processor's cache.
MOST_KEPT_ACTIONS = 1 << 28  # of a job; later episodes cannot be replayed
_NOISE = 1  # It tells the generator of `observation_fn` from one that a method seeds.
_SEEDING = threading.RLock()  # The global generators are shared by a Dask worker's threads.


ObservationFunction = Callable[[Any, np.random.Generator], Any]
"""From the env's observations and the episode's generator to what the method sees."""


class Played(NamedTuple):
    outcomes: FloatArray  # (episode, OUTCOME)
    actions: IntArray  # (step of any episode, agent)
    seconds: float  # that the agent took


class Step(NamedTuple):
    actions: IntArray  # (agent,), as the env began them: a wait in transit, and for a masked move
    returned: tuple[Any, ...]  # by the env's `step`
    seconds: float  # that the agent took


def seed_globals(seed: int) -> None:
    """Seed the global generators for an episode.

    Torch reveals its seed, so it gets the method's seed instead.
    """
    random.seed(seed)
    np.random.seed(divmod(seed, 1 << 32))
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(method_seed(seed))


@contextmanager
def borrowed_generators() -> Iterator[None]:
    with _SEEDING:
        torch = sys.modules.get("torch")
        python = random.getstate()
        numpy = np.random.get_state()
        tensors = torch and torch.get_rng_state()
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
            if torch:
                torch.set_rng_state(tensors)


def as_outcomes(statistics: dict[str, Array]) -> FloatArray:
    return np.column_stack([statistics[name] for name in OUTCOME]).astype(float)


def is_cut_off(outcomes: FloatArray, max_cycles: int) -> bool:
    """Return whether the step limit has ended one of these episodes."""
    return bool(((outcomes[:, STEPS] == max_cycles) & (outcomes[:, OUTCOME.index("finished")] == 0)).any())


def with_all_columns(outcomes: FloatArray) -> FloatArray:
    """Add the columns that the outcomes of the second release lack."""
    if outcomes.shape[1:] != (len(OUTCOME) - len(_WHERE_NOT_RECORDED),):
        return outcomes
    return np.column_stack([outcomes, np.tile(list(_WHERE_NOT_RECORDED.values()), (len(outcomes), 1))])


def agent_of(method: Any, seed: int) -> Any:
    """Return the method's agent, with the global generators seeded for the `make_plan` that follows."""
    if isinstance(method, Method):
        method.maker()  # Its imports come first, so that Torch is there to be seeded.
    seed_globals(seed)
    return method.build() if isinstance(method, Method) else method


def begin(agent: Any, seed: int) -> None:
    """Get an agent ready for the episode with this seed."""
    seed_globals(seed)
    begin_episode(agent, method_seed(seed))


def steps_of(
    agent: Any, env: PathFindingEnv, obs: Any, seed: int, observation_fn: ObservationFunction | None = None
) -> Iterator[Step]:
    """Play the episode that a reset with `seed` has begun, and that has shown `obs`."""
    begin(agent, seed)
    rng = np.random.default_rng([method_seed(seed), _NOISE])
    with allowing_other_moves():
        while env.agents:
            was_standing = ~env.in_transit()
            if observation_fn and not isinstance(obs := observation_fn(obs, rng), Mapping):
                raise InputError(f"observation_fn must return a dict by agent name, not {obs!r:.80}.")
            began = clock()
            actions = agent.act(obs)
            seconds = clock() - began
            returned = env.step(actions)
            obs = returned[0]
            yield Step(env.latest_actions() * was_standing, returned, seconds)


def _one_by_one(
    agent: Any, case: Case, observation_fn: ObservationFunction | None = None
) -> Iterator[Played]:
    env = parallel_env(case.instance, **case.options)
    for seed in case.seeds:
        steps = steps_of(agent, env, env.reset(seed=seed)[0], seed, observation_fn)
        actions, seconds = zip(*((step.actions, step.seconds) for step in steps))
        yield Played(as_outcomes(env.episode_statistics()), np.array(actions, np.int16), sum(seconds))


def _together(actor: Callable[[Episodes], IntArray], episodes: Episodes) -> Played:
    owners = []
    steps = []
    seconds = episodes.observing_seconds
    while len(episodes.live):
        began = clock()
        actions = actor(episodes)
        seconds += clock() - began
        owners.append(episodes.live)
        steps.append(episodes.step(actions).astype(np.int16))
    by_episode = np.concatenate(steps)[np.concatenate(owners).argsort(kind="stable")]
    return Played(
        as_outcomes(episodes.episode_statistics()), by_episode, seconds - episodes.observing_seconds
    )


def _our_actor(agent: Any, seeds: list[int]) -> Callable[[Episodes], IntArray] | None:
    """Return the agent's batched actor, if it is ours.

    An actor gets the whole simulator, so no other code may be one.
    """
    return batched_actor_of(agent, seeds) if is_ours(getattr(agent, "batched_actor", None)) else None


def _parts(agent: Any, case: Case) -> Iterator[Played]:
    size = min(_AGENTS_IN_A_BATCH // case.instance.num_agents + 1, len(case.seeds))
    episodes = None
    for first in range(0, len(case.seeds), size):
        seeds = case.seeds[first : first + size]
        if (actor := _our_actor(agent, seeds)) is None:
            yield from _one_by_one(agent, case)
            return
        episodes = episodes or Episodes(case.instance, size, case.options)
        episodes.reset(seeds)
        yield _together(actor, episodes)


def play(agent: Any, case: Case, observation_fn: ObservationFunction | None = None) -> Played:
    """Play all episodes of a case. The result's `seconds` is the mean time for one action."""
    outcomes = []
    kept = [np.empty((0, case.instance.num_agents), np.int16)]
    count = 0
    seconds = 0.0
    for part in _one_by_one(agent, case, observation_fn) if observation_fn else _parts(agent, case):
        count += part.actions.size
        seconds += part.seconds
        outcomes.append(part.outcomes)
        if count <= MOST_KEPT_ACTIONS:
            kept.append(part.actions)
    return Played(np.concatenate(outcomes), np.concatenate(kept), seconds / count)
