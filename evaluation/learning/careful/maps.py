"""The training maps of `careful`: small generated maps of every kind, with every kind of uncertainty."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from evaluation.learning.rounds import training_maps as kinds
from ndmapf_env import Delay, Instance, WrongTurn
from ndmapf_env.arrays import BoolArray
from ndmapf_env.model.dynamics import Cell
from ndmapf_env.model.grid import Grid

_SIDES = (14, 25)
_MOST_AGENTS = 100
_MARKED_SHARE = 0.25  # of the cells, rows or columns, where not all are uncertain
_DELAYED_SHARE = 0.9  # of the maps
_DELAYED_SHARE_WITH_TURNS = 0.15  # of the maps
_LONG_STALL_SHARE = 0.2  # of those with delays
_ROOM_FOR_TURNS = 0.8  # how crowded a map with some wrong turns is, against one without
_CROWDING_WITH_TURNS_EVERYWHERE = (0.02, 0.07)
_ENDGAME_SHARE = 0.7
_FEWEST_FOR_AN_ENDGAME = 12
_AWAY_IN_AN_ENDGAME = (0.1, 0.3)


_KINDS = (  # Small floors need many maps, because their episodes are short.
    kinds.MapKind(kinds.small_floor, (0.08, 0.2), share=0.5, lifelong_share=0.01, patchy=0.7),
    kinds.MapKind(kinds.small_maze, (0.1, 0.22), share=0.4, lifelong_share=0.0, turns=0.15),
    kinds.MapKind(kinds.scattered, (0.06, 0.2), share=0.35, lifelong_share=0.25, turns=0.6),
    kinds.MapKind(kinds.rooms, (0.03, 0.1), share=0.2, lifelong_share=0.1),
    kinds.MapKind(kinds.narrow_maze, (0.06, 0.15), share=0.5, lifelong_share=0.3, turns=0.2),
    kinds.MapKind(kinds.wide_maze, (0.03, 0.12), share=0.01, lifelong_share=0.01),
    kinds.MapKind(kinds.warehouse, (0.02, 0.12), share=0.02, lifelong_share=0.03),
    kinds.MapKind(kinds.wide_warehouse, (0.08, 0.22), share=0.04, lifelong_share=0.3, turns=0.1),
)


class _Map(NamedTuple):
    grid: Grid
    crowding: tuple[float, float]


def _some_cells(rng: Generator, walls: BoolArray) -> list[Cell] | None:
    """Choose cells to mark: scattered cells, whole rows or whole columns."""
    height, width = walls.shape
    shape = [(height, width), (height, 1), (1, width)][rng.integers(3)]
    marked = ~walls & (rng.random(shape) < _MARKED_SHARE)
    return list(zip(*np.nonzero(marked))) or None


def _delay(rng: Generator, cells: list[Cell] | None) -> Delay:
    if rng.random() < _LONG_STALL_SHARE:
        return Delay(rng.uniform(0.02, 0.1), cells, "touching", extra=(2, 8))
    return Delay(rng.uniform(0.05, 0.5 if cells else 0.3), cells, "touching")


def _new_map(rng: Generator, lifelong: bool) -> _Map:
    shares = np.array([kind.lifelong_share if lifelong else kind.share for kind in _KINDS])
    kind = _KINDS[rng.choice(len(_KINDS), p=shares / shares.sum())]
    walls = kind.walls(rng, *rng.integers(*_SIDES, size=2).tolist())
    cells = _some_cells(rng, walls) if rng.random() < kind.patchy else None
    dynamics: list[Delay | WrongTurn] = []
    least, most = kind.crowding
    has_turns = not lifelong and rng.random() < kind.turns
    if has_turns:
        dynamics.append(WrongTurn(rng.uniform(0.02, 0.1), cells))
        if cells is None and kind.walls is not kinds.small_floor:
            least, most = _CROWDING_WITH_TURNS_EVERYWHERE
        else:
            least, most = _ROOM_FOR_TURNS * least, _ROOM_FOR_TURNS * most
    if rng.random() < (_DELAYED_SHARE_WITH_TURNS if has_turns else _DELAYED_SHARE):
        dynamics.append(_delay(rng, cells))
    return _Map(Grid(walls, dynamics), (least, most))


def _endgame(instance: Instance, rng: Generator) -> Instance:
    """Return an instance in which most agents start at their goals.

    Episodes are lost by their last agents, which the others must let pass.
    """
    starts, goals = instance.start_indices, instance.goal_indices
    is_away = (rng.random(len(starts)) < rng.uniform(*_AWAY_IN_AN_ENDGAME)) & ~np.isin(starts, goals)
    return Instance.unchecked(instance.graph, np.where(is_away, starts, goals), goals, "endgame", "")


class MapPool:
    """Samples instances on a few new maps.

    Each map serves several episodes, because computing its highways is slow.
    """

    def __init__(self, rng: Generator, maps: int, lifelong: bool) -> None:
        self._maps = [_new_map(rng, lifelong) for _ in range(maps)]
        self._lifelong = lifelong

    def __call__(self, seed: int) -> Instance:
        rng = np.random.default_rng(seed)
        grid, crowding = self._maps[rng.integers(len(self._maps))]
        instance = kinds.team_on(grid, crowding, _MOST_AGENTS, rng)(seed)
        is_large = instance.num_agents > _FEWEST_FOR_AN_ENDGAME
        if is_large and not self._lifelong and rng.random() < _ENDGAME_SHARE:
            return _endgame(instance, rng)
        return instance
