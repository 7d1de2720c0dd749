"""The learned messages of `talker`: who hears whom, and the network's forward pass in NumPy.

A message is a linear function of the first hidden layer, with two numbers for each direction. An agent hears
the 12 cells within two steps, each in its own slot, through a linear layer that is added to its second hidden
layer. Each agent's input is turned to face its goal, so messages and slots are turned with it.
"""

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, matmul
from planners.local.egocentric import MOVES, EgocentricFeatures
from planners.local.network import Layers, forward

WORDS = 2  # for each direction
_SLOTS = np.array(
    [(one, other) for one in range(1, 5) for other in (0, one)] + [(1, 3), (1, 4), (2, 3), (2, 4)]
)
SLOTS = len(_SLOTS)
ADDRESSES = 4 + SLOTS
_KEY = np.array([1 << 14, 1])  # numbers the cells of any map, with a margin
_EPISODE_KEY = 1 << 28


def addressed(seen: EgocentricFeatures, cells: IntArray, agents: int) -> EgocentricFeatures:
    """Append to each active agent's features its frame, and how many rows away each sender is, or 0.

    `cells` has all agents' cells, and each episode has this many `agents`. Of two on one cell, one is heard.
    """
    keys = seen.active // agents * _EPISODE_KEY + cells[seen.active] @ _KEY
    wanted = keys[:, None] + (MOVES @ _KEY)[seen.actions[:, _SLOTS]].sum(axis=2)
    order = keys.argsort(kind="stable")
    senders = order[keys[order].searchsorted(wanted).clip(max=len(keys) - 1)]
    rows_away = np.where(keys[senders] == wanted, senders - np.arange(len(keys))[:, None], 0)
    return seen._replace(
        features=np.hstack([seen.features, seen.actions[:, 1:] - 1, rows_away], dtype=np.float32)
    )


def talk(layers: Layers, features: FloatArray) -> FloatArray:
    """Return the network's outputs. The last two layers are those that speak and listen."""
    first, second, *rest, speaking, listening = layers
    frames, rows_away = np.split(features[:, -ADDRESSES:].astype(int), [4], axis=1)
    rows = np.arange(len(features))[:, None]
    hidden = forward([first], features[:, :-ADDRESSES]).clip(0)
    said = np.zeros((len(features), 4, WORDS), np.float32)
    said[rows, frames] = forward([speaking], hidden).reshape(said.shape)
    heard = said[(rows + rows_away)[..., None], frames[:, None]] * (rows_away != 0)[..., None, None]
    total = matmul(heard.reshape(len(rows), SLOTS * 4 * WORDS), listening[0].T) + listening[1]
    return forward(rest, (forward([second], hidden) + total).clip(0))
