"""Reading the env's observations, and noticing when they come from another instance."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import Array, BoolArray, IntArray
from ndmapf_env.model.headings import has_headings, states_of
from ndmapf_env.protocol import stacked
from ndmapf_env.sim.episodes import Episodes
from ndmapf_env.sim.observation import COST_TO_GO, HEADING, OBSTACLES, with_any_heading
from planners.transit import Locations, in_transit

Observations = Mapping[str, Mapping[str, Array]]

_STAYS = "its agents vanish at their goals, and these stay"
_LEVELS = np.array([1, 2, 2, 1, 8, 10_000, 4], np.float32)[:, None, None]  # of each channel, from 0 to 1


class Reading(NamedTuple):
    """What the observations say about the agents. Each array follows the order of the observations."""

    agents: IntArray
    vertices: IntArray
    time: int
    in_transit: BoolArray
    states: IntArray  # as the graph numbers them


def rounded(views: Array) -> Array:
    """Return grids' views with any noise rounded away. Clean views and other graphs' stay as they are."""
    if views.ndim < 4 or views.shape[-3] not in (HEADING, HEADING + 1) or views.shape[-2] != views.shape[-1]:
        return views
    levels = _LEVELS[: views.shape[-3]]
    exact = np.rint(views * levels) / levels
    exact[..., :COST_TO_GO, :, :] = exact[..., :COST_TO_GO, :, :].clip(0, 1)
    centre = views.shape[-1] // 2
    is_noisy = (exact != views)[..., :COST_TO_GO, :, :].any(axis=(-3, -2, -1))
    is_noisy |= (exact != views)[..., HEADING:, :, :].any(axis=(-3, -2, -1))
    is_noisy |= views[..., COST_TO_GO, centre, centre] != 0
    return np.where(is_noisy[..., None, None, None], exact, views) if is_noisy.any() else views


def check_episodes(episodes: Episodes, instance: Instance) -> None:
    """Make the checks of `read` for a batch of episodes."""
    if instance.vanishes and not episodes.vanishes:
        raise _from_another_instance(_STAYS)
    if episodes.time == 0 and episodes.instance.model_fingerprint != instance.model_fingerprint:
        first = {key: rows[0] for key, rows in episodes.observations().items()}
        agents = range(episodes.instance.num_agents)
        read({str(agent): {key: rows[agent] for key, rows in first.items()} for agent in agents}, instance)


def is_lifelong(obs: Observations) -> bool:
    first = next(iter(obs.values()), None) if isinstance(obs, Mapping) else None
    return isinstance(first, Mapping) and "goal" in first


def keys_in(obs: Observations, keys: Iterable[str]) -> tuple[str, ...]:
    """Return the keys, and "heading" too if the observations have it."""
    first = next(iter(obs.values()), None) if isinstance(obs, Mapping) else None
    return with_any_heading(keys, first if isinstance(first, Mapping) else ())


def goals_in(obs: Observations) -> IntArray | None:
    """Return each agent's goal in the order of the observations, or None if the goals are not lifelong."""
    return stacked(obs, ["goal"])["goal"].ravel() if is_lifelong(obs) else None


def _shows_these_moves(own: Mapping[str, Array], exists: BoolArray) -> bool:
    """Return whether a grid's view has its walls just where the map has no move."""
    if "view" not in own or np.ndim(own["view"]) != 3:
        return False
    walls = np.asarray(own["view"][OBSTACLES])
    at = len(walls) // 2
    if at == 0:
        return False
    beside = [walls[at - 1, at], walls[at + 1, at], walls[at, at - 1], walls[at, at + 1]]
    return [wall < 0.5 for wall in beside] == exists[1:].tolist()


def _masks_fit(obs: Observations, masks: BoolArray, exists: BoolArray, may_only_wait: BoolArray) -> bool:
    """Return whether the masks fit the map.

    A mask lacks moves if the agent is in transit or has vanished, or if it does not have the right of way.
    """
    may_be_in_transit = ~masks[:, 1:].any(axis=1) & may_only_wait
    rows = list(obs.values())
    unexplained = np.flatnonzero((masks != exists).any(axis=1) & ~may_be_in_transit)
    return all(_shows_these_moves(rows[row], exists[row]) for row in unexplained.tolist())


def _from_another_instance(fault: str) -> InputError:
    return InputError(
        f"These observations are not from the instance that was planned: {fault}. Call plan() on theirs."
    )


def read(
    obs: Observations, instance: Instance, follows_goals: bool = False, before: Reading | None = None
) -> Reading:
    """Read the observations, and raise if they are from another instance.

    `before` is the last step's reading, if the caller has kept it.
    """
    if isinstance(obs, Mapping) and not obs:
        return Reading(np.zeros(0, int), np.zeros(0, int), 0, np.zeros(0, bool), np.zeros(0, int))
    seen = stacked(obs, keys_in(obs, ("agent", "vertex", "time", "action_mask", "goal_offset")))
    agents, vertices = seen["agent"].ravel(), seen["vertex"].ravel()
    time = int(seen["time"].flat[0])
    masks = seen["action_mask"].astype(bool)
    graph = instance.graph.plain
    goals_may_have_changed = time > 0 and is_lifelong(obs)
    if goals_may_have_changed and not follows_goals:
        raise InputError(
            'An offline plan cannot follow goals that change. Use PIBT or LaCAM with on_goal="next".'
        )
    if not 0 <= agents.min() <= agents.max() < instance.num_agents:
        raise _from_another_instance(f"they have more than its {instance.num_agents} agents")
    if not 0 <= vertices.min() <= vertices.max() < graph.num_vertices or masks.shape[1] != graph.num_actions:
        raise _from_another_instance("the map differs")
    if ("heading" in seen) != has_headings(instance.graph):
        raise _from_another_instance("only one of the two has headings")
    states = states_of(instance.graph, vertices, seen["heading"].ravel()) if "heading" in seen else vertices
    if time == 0 and (states != instance.start_states[agents]).any():
        raise _from_another_instance("the starts differ")
    if not goals_may_have_changed and not instance.shows_goals(agents, vertices, seen["goal_offset"]):
        raise _from_another_instance("the goals differ")
    exists = graph.outcomes.intended[vertices] >= 0
    is_at_goal = vertices == instance.goal_indices[agents]
    if instance.vanishes and time > 0 and masks[is_at_goal, 1:].any():
        raise _from_another_instance(_STAYS)
    if not _masks_fit(obs, masks, exists, is_at_goal | (time > 0)):
        raise _from_another_instance("the map differs")
    only_waits = np.asarray(~masks[:, 1:].any(axis=1) & exists[:, 1:].any(axis=1) & (time > 0))
    only_waits &= ~(is_at_goal & instance.vanishes)
    locations = None
    if before is not None and np.array_equal(before.agents, agents):
        locations = Locations(before.vertices, before.in_transit)
    is_in_transit = in_transit(list(obs.values()), vertices, only_waits, locations)
    return Reading(agents, vertices, time, is_in_transit, states)
