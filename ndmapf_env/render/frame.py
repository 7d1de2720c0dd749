"""One moment of an episode, as every kind of picture needs it."""

from typing import Any, NamedTuple

import numpy as np

from ndmapf_env.arrays import BoolArray, FloatArray, IntArray, Records
from ndmapf_env.model.headings import headings_of
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim.simulator import Simulator


class Frame(NamedTuple):
    """Each array is (agent,). An agent is the share `progress` of the way from `origin` to `target`."""

    time: int
    origin: IntArray
    target: IntArray
    progress: FloatArray
    missed: IntArray  # where an agent that has just left its path was aiming, else -1
    collided: BoolArray
    goal: IntArray
    paused: BoolArray  # whether its move has failed, so that it stays on its vertex
    heading: IntArray
    gone: BoolArray  # whether it has vanished before this moment


def frame_of(instance: Instance, agents: Records, time: int) -> Frame:
    """Return the frame of one moment.

    A picture is for people, so unlike an observation it shows the edge that an agent is really on.
    """
    agents = agents[: instance.num_agents]
    table = instance.actual_graph.outcomes
    outcome = agents["outcome"]
    move = np.searchsorted(table.first, outcome, side="right") - 1
    aim = table.intended.ravel()[move]
    drawn = table.target[outcome]
    moving = agents["elapsed"] > 0
    duration = np.maximum(table.duration[outcome], agents["elapsed"] + 1)
    misses = (aim != drawn) & ~agents["held"]
    # A turn into a wall looks the same, and counts as a wrong turn on a map without pauses.
    has_pauses = instance.actual_graph.pause_probabilities is not None or instance.actual_graph.has_retries
    paused = misses & (drawn == agents["state"]) & (drawn == move // table.intended.shape[1]) & has_pauses
    return Frame(
        time,
        agents["vertex"].copy(),
        np.where(moving, table.place_of[drawn], agents["vertex"]),
        agents["elapsed"] / duration,
        np.where(misses & ~paused, table.place_of[aim], -1),
        agents["collided"].copy(),
        agents["goal"].copy(),
        paused,
        headings_of(instance.graph, agents["state"]),
        agents["gone"] & (agents["cost"] < time),
    )


def replayed(instance: Instance, seed: int, actions: IntArray, options: dict[str, Any]) -> list[Frame]:
    """Return the frames of the episode that a seed and its (step, agent) actions give."""
    sim = Simulator(instance, 1, options)
    sim.start([0], [seed], instance)
    frames = [frame_of(instance, sim.state.agents[0], 0)]
    for time, chosen in enumerate(actions.astype(np.int64), 1):
        sim.step_unseen(chosen[None], np.zeros(1, np.int64))
        frames.append(frame_of(instance, sim.state.agents[0], time))
    return frames
