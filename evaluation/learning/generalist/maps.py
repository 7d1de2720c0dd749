"""The training maps of the generalist: small generated maps of every kind, crowded enough to be hard."""

import numpy as np
from numpy.random import Generator

from evaluation.learning.rounds import training_maps as kinds
from ndmapf_env import Delay, Instance, WrongTurn
from ndmapf_env.arrays import BoolArray
from ndmapf_env.model.grid import Grid

_SIDES = (14, 23)
_MOST_AGENTS = 80
_DYNAMICS = {(): 0.6, (Delay,): 0.3, (Delay, WrongTurn): 0.04, (WrongTurn,): 0.06}  # and their shares
_PATCHY_SHARE = 0.3  # of the maps: those on which only some cells are risky
_PATCHY_CELLS = 0.15  # of those maps' cells
_LONG_DELAY_SHARE = 0.2


_KINDS = (
    kinds.MapKind(kinds.scattered, (0.05, 0.3), share=0.20),
    kinds.MapKind(kinds.open_floor, (0.05, 0.35), share=0.05),
    kinds.MapKind(kinds.rooms, (0.03, 0.2), share=0.12),
    kinds.MapKind(kinds.narrow_maze, (0.05, 0.3), share=0.35),
    kinds.MapKind(kinds.wide_maze, (0.03, 0.15), share=0.08),
    kinds.MapKind(kinds.warehouse, (0.02, 0.15), share=0.20),
)
_LONG_AISLES = kinds.MapKind(kinds.long_aisles, (0.03, 0.1), share=0.5)


def _dynamics(rng: Generator, walls: BoolArray) -> list[Delay | WrongTurn]:
    chosen = list(_DYNAMICS)[rng.choice(len(_DYNAMICS), p=list(_DYNAMICS.values()))]
    patches = list(zip(*np.nonzero(~walls & (rng.random(walls.shape) < _PATCHY_CELLS))))
    cells = patches if patches and rng.random() < _PATCHY_SHARE else None
    extra = (1, 4) if rng.random() < _LONG_DELAY_SHARE else 1
    made: dict[type, Delay | WrongTurn] = {
        Delay: Delay(rng.uniform(0.05, 0.4), cells, "touching", extra),
        WrongTurn: WrongTurn(rng.uniform(0.02, 0.1), cells),
    }
    return [made[kind] for kind in chosen]


def generated(seed: int) -> Instance:
    """Return an instance with a new map, team size and kind of uncertainty for each seed."""
    rng = np.random.default_rng(seed)
    return _instance(rng, _KINDS[rng.choice(len(_KINDS), p=[kind.share for kind in _KINDS])])


def with_more_aisles(seed: int) -> Instance:
    """Return an instance for late in the training.

    The hardest skill is to pass an agent that is at its goal in an aisle.
    """
    rng = np.random.default_rng(seed)
    return (
        _instance(rng, _LONG_AISLES) if rng.random() < _LONG_AISLES.share else generated(kinds.new_seed(rng))
    )


def _instance(rng: Generator, kind: kinds.MapKind) -> Instance:
    walls = kind.walls(rng, *rng.integers(*_SIDES, size=2).tolist())
    grid = Grid(walls, _dynamics(rng, walls))
    return kinds.team_on(grid, kind.crowding, _MOST_AGENTS, rng)(kinds.new_seed(rng))
