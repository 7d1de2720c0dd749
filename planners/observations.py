"""Reading the env's observations, and noticing when they come from another instance."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import Array, BoolArray, IntArray
from ndmapf_env.protocol import stacked
from ndmapf_env.sim.episodes import Episodes

Observations = Mapping[str, Mapping[str, Array]]


class Sighting(NamedTuple):
    """Each list follows the order of the observations."""

    agents: list[int]
    vertices: list[int]
    time: int
    in_transit: BoolArray


def check_episodes(episodes: Episodes, instance: Instance) -> None:
    """What `read` checks, for episodes that are played side by side."""
    if episodes.time == 0 and episodes.instance.fingerprint != instance.fingerprint:
        first = {key: rows[0] for key, rows in episodes.observations().items()}
        agents = range(episodes.instance.num_agents)
        read({str(agent): {key: rows[agent] for key, rows in first.items()} for agent in agents}, instance)


def _is_lifelong(obs: Observations) -> bool:
    return "goal" in next(iter(obs.values()), ())


def goals_in(obs: Observations) -> IntArray | None:
    """With lifelong goals: each agent's, in the order of the observations."""
    return stacked(obs, ["goal"])["goal"].ravel() if _is_lifelong(obs) else None


def read(obs: Observations, instance: Instance, follows_goals: bool = False) -> Sighting:
    if isinstance(obs, Mapping) and not obs:
        return Sighting([], [], 0, np.zeros(0, bool))
    seen = stacked(obs, ("agent", "vertex", "time", "action_mask", "goal_offset"))
    agents, vertices, time = seen["agent"].ravel(), seen["vertex"].ravel(), int(seen["time"].flat[0])
    mask, graph = seen["action_mask"].astype(bool), instance.graph
    goals_may_have_changed = time > 0 and _is_lifelong(obs)
    if goals_may_have_changed and not follows_goals:
        raise InputError(
            'An offline plan cannot follow goals that change. Use PIBT or LaCAM with on_goal="next".'
        )
    if not 0 <= agents.min() <= agents.max() < instance.num_agents:
        fault = f"they have more than its {instance.num_agents} agents"
    elif not 0 <= vertices.min() <= vertices.max() < graph.num_vertices or mask.shape[1] != graph.num_actions:
        fault = "the map differs"
    elif time == 0 and (vertices != instance.start_indices[agents]).any():
        fault = "the starts differ"
    elif not goals_may_have_changed and not instance.shows_goals(agents, vertices, seen["goal_offset"]):
        fault = "the goals differ"
    else:
        blocked = (mask != (graph.outcomes.intended[vertices] >= 0)).any(axis=1)
        if not (blocked & (mask[:, 1:].any(axis=1) | (time == 0))).any():
            return Sighting(agents.tolist(), vertices.tolist(), time, blocked)
        fault = "the map differs"
    raise InputError(
        f"These observations are not from the instance that was planned: {fault}. Call plan() on theirs."
    )
