"""An episode's result."""

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, IntArray, Records
from ndmapf_env.sim.transition import Rules


def in_play(agents: Records, episodes: Records) -> BoolArray:
    """Return which rows hold an agent, as (episode, agent). An episode with fewer agents has idle rows."""
    return np.arange(agents.shape[1]) < episodes["agents"][:, None]


def steps_since_vanishing(agents: Records, episodes: Records) -> IntArray:
    """Return 0 for an agent that is terminated in this step, and a negative number for one that is not yet.

    An agent that starts on its goal is terminated in the first step.
    """
    return np.where(agents["gone"], episodes["time"][:, None] - np.maximum(agents["cost"], 1), -1)


def at_goals(agents: Records, rules: Rules) -> BoolArray:
    """Return which agents are at their goals. With lifelong goals, it returns which have reached any."""
    if rules.lifelong:
        return agents["reached"] > 0
    return (agents["vertex"] == agents["goal"]) & (agents["elapsed"] == 0)


def results_of(agents: Records, episodes: Records, rules: Rules) -> dict[str, Array]:
    """Return the results of the episodes.

    An agent that is not done is charged `max_cycles`, so that ending early is never cheap.
    """
    playing = in_play(agents, episodes)
    collisions, limits = episodes["collisions"], episodes["max_cycles"]
    is_done = np.zeros_like(playing) if rules.lifelong else at_goals(agents, rules)
    costs = np.where(is_done, agents["cost"], limits[:, None]) * playing
    finished = episodes["time"] >= limits if rules.lifelong else (is_done | ~playing).all(axis=1)
    results = {
        "cost": costs.sum(axis=1, dtype=np.int64),
        "makespan": costs.max(axis=1),
        "collisions": collisions,
        "success": finished & (collisions == 0),
        "finished": finished,
    }
    if rules.lifelong:
        results["throughput"] = agents["reached"].sum(axis=1) / limits
    return results


def episode_statistics(agents: Records, episodes: Records, rules: Rules) -> dict[str, Array]:
    """Return the results, and what else the evaluation records."""
    return results_of(agents, episodes, rules) | {
        "steps": episodes["time"],
        "agents_home": (at_goals(agents, rules) & in_play(agents, episodes)).sum(axis=1),
        "goals": agents["reached"].sum(axis=1),
        "covered": agents["covered"].sum(axis=1, dtype=float),
        "moves": episodes["moves"],
    }


def blank_result(lifelong: bool) -> dict[str, int | float | bool]:
    """Return what flat infos hold until the episode has ended."""
    blank = {"cost": 0, "makespan": 0, "collisions": 0, "success": False, "finished": False}
    return {**blank, "throughput": 0.0} if lifelong else {**blank}
