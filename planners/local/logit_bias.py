"""The logit bias of the generalist under a shield. It reads only each agent's own view.

The network has learnt to get all agents through dense traffic, and gives way freely for that. Where moves are
slow and there is room, giving way costs more than it gains, because the shield pushes whoever has to move.
"""

import numpy as np

from ndmapf_env.arrays import Array, BoolArray, FloatArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.sim.observation import AGENTS, COST_TO_GO, OBSTACLES, RISKY, TRANSIT
from planners.local.egocentric import MOVES, EgocentricFeatures, usual_views

# For a move towards the goal, and against one away from it:
_PULL = 1.0
_LOW_COST_PULL = 4.0
_LOW_COST_WAIT = 6.0  # for waiting at its goal
_ROOMY = 0.25  # agents for a free cell in the view


def _prefers_low_cost(views: Array) -> BoolArray:
    centre = views.shape[-1] // 2
    agents = ((views[:, AGENTS] > 0) | (views[:, TRANSIT] == 1)).sum(axis=(1, 2))
    has_room = agents < _ROOMY * (views[:, OBSTACLES] == 0).sum(axis=(1, 2))
    around = views[:, OBSTACLES, centre - 1 : centre + 2, centre - 1 : centre + 2]
    # In a corridor nobody can pass it, so it must give way. Elsewhere it is part of a free square of four.
    squares = around[:, 1:, 1:] + around[:, 1:, :-1] + around[:, :-1, 1:] + around[:, :-1, :-1]
    is_in_the_open = (squares == 0).any(axis=(1, 2))
    return has_room & is_in_the_open & (views[:, RISKY, centre, centre] > 0)


def biased_logits(logits: FloatArray, seen: EgocentricFeatures, all_views: Array) -> FloatArray:
    views = usual_views(all_views[seen.active])
    agents = np.arange(len(seen.active))[:, None]
    rows, columns = np.moveaxis(views.shape[-1] // 2 + MOVES[seen.actions], -1, 0)
    prefers_low_cost = _prefers_low_cost(views)
    is_at_goal = views[agents, AGENTS, rows, columns][:, WAIT] == 0.5
    pull = np.where(prefers_low_cost, _LOW_COST_PULL, _PULL)[:, None]
    biased = logits - pull * np.sign(views[agents, COST_TO_GO, rows, columns])
    biased[:, WAIT] += _LOW_COST_WAIT * (prefers_low_cost & is_at_goal)
    # A move to where someone is about to land is sure to be refused. Waiting then beats a step back.
    is_refused = seen.allowed & (views[agents, TRANSIT, rows, columns] == 1)
    biased[:, WAIT] = np.maximum(biased[:, WAIT], np.where(is_refused, biased, -np.inf).max(axis=1))
    return biased
