"""What the generalist is trained on: small generated maps of every kind, crowded enough to be hard."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import convolve

from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn
from ndmapf_env.arrays import BoolArray
from ndmapf_env.generators import maze_map, random_map, room_map
from ndmapf_env.model.grid import Grid

_SIDES = (14, 23)
_TEAM_SIZES = (2, 80)
_DYNAMICS = {(): 0.6, (Delay,): 0.3, (Delay, WrongTurn): 0.04, (WrongTurn,): 0.06}  # and their shares
_PATCHY_SHARE, _PATCHY_CELLS = 0.3, 0.15  # of the maps on which only some cells are risky, and of those cells
_LONG_DELAY_SHARE = 0.2


def _seed(rng: Generator) -> int:
    return int(rng.integers(1 << 62))


def _walls(rows: list[str]) -> BoolArray:
    return np.array([list(row) for row in rows]) == "@"


def _random(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(random_map(height, width, rng.uniform(0.1, 0.35), seed=_seed(rng)))


def _open_floor(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(random_map(height * 2 // 3, width * 2 // 3, rng.uniform(0, 0.05), seed=_seed(rng)))


def _rooms(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(room_map(height, width, int(rng.integers(2, 6)), seed=_seed(rng)))


def _narrow_maze(rng: Generator, height: int, width: int) -> BoolArray:
    """Where loops leave a pillar standing alone, it may go too."""
    walls = _walls(maze_map(height | 1, width | 1, 1, seed=_seed(rng), loops=rng.uniform(0.25, 0.75)))
    pillars = walls & (convolve(walls.astype(int), np.ones((3, 3), int), mode="constant") == 1)
    return walls & ~(pillars & (rng.random(walls.shape) < rng.uniform(-1, 1.5)))


def _wide_maze(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(maze_map(height, width, 2, seed=_seed(rng), loops=rng.uniform(0, 0.2)))


def _shelves(
    rng: Generator, floor: tuple[int, int], size: tuple[int, int], aisle: int, margin: int
) -> BoolArray:
    shelf = np.pad(np.ones(size, bool), ((0, aisle), (0, 1)))
    shelves = np.tile(shelf, np.maximum(np.array(floor) // shelf.shape, 2))[:, :-1]
    walls = np.pad(shelves, ((aisle, 0), (margin, margin)))
    return walls if rng.random() < 0.5 else walls.T


def _warehouse(rng: Generator, height: int, width: int) -> BoolArray:
    depth, length, margin = rng.integers((1, 4, 1), (3, 15, 5))
    return _shelves(rng, (height, width), (depth, length), rng.choice((1, 2, 3), p=(0.6, 0.2, 0.2)), margin)


def _long_aisles(rng: Generator, height: int, width: int) -> BoolArray:
    depth, length, margin = rng.integers((1, 8, 1), (4, 15, 3))
    return _shelves(rng, (height, width), (depth, length), 1, margin)


class _Kind(NamedTuple):
    share: float
    walls: Callable[[Generator, int, int], BoolArray]
    crowding: tuple[float, float]  # the least and the most agents for a free cell


_KINDS = (
    _Kind(0.20, _random, (0.05, 0.3)),
    _Kind(0.05, _open_floor, (0.05, 0.35)),
    _Kind(0.12, _rooms, (0.03, 0.2)),
    _Kind(0.35, _narrow_maze, (0.05, 0.3)),
    _Kind(0.08, _wide_maze, (0.03, 0.15)),
    _Kind(0.20, _warehouse, (0.02, 0.15)),
)
_LONG_AISLES = _Kind(0.5, _long_aisles, (0.03, 0.1))


def _dynamics(rng: Generator, walls: BoolArray) -> list[Delay | WrongTurn]:
    kinds = list(_DYNAMICS)[rng.choice(len(_DYNAMICS), p=list(_DYNAMICS.values()))]
    patches = list(zip(*np.nonzero(~walls & (rng.random(walls.shape) < _PATCHY_CELLS))))
    cells = patches if patches and rng.random() < _PATCHY_SHARE else None
    extra = (1, 4) if rng.random() < _LONG_DELAY_SHARE else 1
    made: dict[type, Delay | WrongTurn] = {
        Delay: Delay(rng.uniform(0.05, 0.4), cells, "touching", extra),
        WrongTurn: WrongTurn(rng.uniform(0.02, 0.1), cells),
    }
    return [made[kind] for kind in kinds]


def generated(seed: int) -> Instance:
    """A sampler with a new map, team size and kind of uncertainty for each seed."""
    rng = np.random.default_rng(seed)
    return _instance(rng, _KINDS[rng.choice(len(_KINDS), p=[kind.share for kind in _KINDS])])


def with_more_aisles(seed: int) -> Instance:
    """For late in the training: the hardest thing to learn is to pass an agent that is home in an aisle."""
    rng = np.random.default_rng(seed)
    return _instance(rng, _LONG_AISLES) if rng.random() < _LONG_AISLES.share else generated(_seed(rng))


def _instance(rng: Generator, kind: _Kind) -> Instance:
    walls = kind.walls(rng, *rng.integers(*_SIDES, size=2).tolist())
    grid = Grid(walls, _dynamics(rng, walls))
    agents = np.clip(len(grid.largest_region) * rng.uniform(*kind.crowding), *_TEAM_SIZES)
    return InstanceSampler(grid, int(agents))(_seed(rng))
