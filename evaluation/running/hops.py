"""Observations for the track check of messages, in which only what lies within some hops is as it was."""

import numpy as np
from numpy.random import Generator

from ndmapf_env import Instance
from ndmapf_env.arrays import Array, BoolArray, IntArray
from ndmapf_env.sim.observation import AGENTS, BEARING, COST_TO_GO, HEADING, OBSTACLES, TRANSIT
from ndmapf_env.sim.right_of_way import require_grid

_SHARE_HEARD = 0.4  # of the agents. With more, few would be left to change.

Rows = dict[str, dict[str, Array]]
"""One step's observations."""


def _with_other_thoughts(own: dict[str, Array], offset: IntArray) -> dict[str, Array]:
    """Return the observation of an agent on the same cell, with another goal and with nobody around it."""
    view = own["view"].copy()
    centre = len(view[0]) // 2
    view[[AGENTS, TRANSIT, BEARING]] = view[HEADING:] = 0
    view[:, centre, centre] = own["view"][:, centre, centre]
    view[COST_TO_GO] *= np.where(view[OBSTACLES] > 0, 1, -1)
    return own | {"view": view, "goal_offset": offset.astype(np.float32)}


def beyond_reach(
    instance: Instance, real: Rows, decoy: Rows, rounds: int, rng: Generator
) -> tuple[Rows, BoolArray]:
    """Choose some agents, and change all who are more than `rounds` hops from them. Return both.

    Those who are in view of an unchanged agent stay on their cells, because it sees them there.
    """
    cells = require_grid(instance.graph).cells
    radius = next(iter(real.values()))["view"].shape[-1] // 2
    here, there = (cells[[own["vertex"].item() for own in rows.values()]] for rows in (real, decoy))

    def in_view_of(seers: BoolArray, places: IntArray) -> BoolArray:
        return (np.abs(places[:, None] - here[seers]).max(axis=2) <= radius).any(axis=1)

    is_chosen, is_heard = np.zeros((2, len(here)), bool)
    for agent in rng.permutation(len(here)):
        if is_heard.mean() < _SHARE_HEARD:
            is_chosen[agent] = True
            reached = np.arange(len(here)) == agent
            for _ in range(min(rounds, len(here))):
                reached = in_view_of(reached, here)
            is_heard |= reached
    stays = in_view_of(is_heard, here) | in_view_of(is_heard, there)
    offsets = cells[rng.integers(len(cells), size=len(here))] - here
    shown = {
        name: own if is_heard[at] else _with_other_thoughts(own, offsets[at]) if stays[at] else decoy[name]
        for at, (name, own) in enumerate(real.items())
    }
    return shown, is_chosen
