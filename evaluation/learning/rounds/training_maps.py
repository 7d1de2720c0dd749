"""The kinds of map to train on. Each function gives the walls of a new one, of about the size asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import convolve

from ndmapf_env.arrays import BoolArray
from ndmapf_env.generators import InstanceSampler, maze_map, random_map, room_map
from ndmapf_env.model.grid import Grid


class MapKind(NamedTuple):
    walls: Callable[[Generator, int, int], BoolArray]
    crowding: tuple[float, float]  # the least and the most agents for a free cell
    share: float  # of the one-shot maps
    lifelong_share: float = 0.0
    turns: float = 0.4  # for `careful`: the share of its one-shot maps that have wrong turns
    patchy: float = 0.15  # for `careful`: the share on which only some cells are uncertain


def team_on(grid: Grid, crowding: tuple[float, float], most: int, rng: Generator) -> InstanceSampler:
    return InstanceSampler(grid, int(np.clip(len(grid.largest_region) * rng.uniform(*crowding), 2, most)))


def new_seed(rng: Generator) -> int:
    return int(rng.integers(1 << 62))


def _walls(rows: list[str]) -> BoolArray:
    return np.array([list(row) for row in rows]) == "@"


def scattered(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(random_map(height, width, rng.uniform(0.1, 0.35), seed=new_seed(rng)))


def open_floor(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(random_map(height * 2 // 3, width * 2 // 3, rng.uniform(0, 0.05), seed=new_seed(rng)))


def small_floor(rng: Generator, height: int, width: int) -> BoolArray:
    """Return a small floor. About half of them have no obstacle."""
    density = max(rng.uniform(-0.1, 0.08), 0)
    return _walls(random_map(height // 2 - 1, width // 2 - 1, density, seed=new_seed(rng)))


def rooms(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(room_map(height, width, int(rng.integers(2, 6)), seed=new_seed(rng)))


def narrow_maze(rng: Generator, height: int, width: int) -> BoolArray:
    """Return a maze with narrow passages. A pillar that the loops leave standing alone may be removed too."""
    walls = _walls(maze_map(height | 1, width | 1, 1, seed=new_seed(rng), loops=rng.uniform(0.25, 0.75)))
    pillars = walls & (convolve(walls.astype(int), np.ones((3, 3), int), mode="constant") == 1)
    return walls & ~(pillars & (rng.random(walls.shape) < rng.uniform(-1, 1.5)))


def small_maze(rng: Generator, height: int, width: int) -> BoolArray:
    """Return a maze with many dead ends, which agents must enter in the right order."""
    return _walls(
        maze_map(height // 2 | 1, width // 2 | 1, 1, seed=new_seed(rng), loops=rng.uniform(0.1, 0.5))
    )


def wide_maze(rng: Generator, height: int, width: int) -> BoolArray:
    return _walls(maze_map(height, width, 2, seed=new_seed(rng), loops=rng.uniform(0, 0.2)))


def _shelves(
    rng: Generator, floor: tuple[int, int], size: tuple[int, int], aisle: int, margin: int
) -> BoolArray:
    shelf = np.pad(np.ones(size, bool), ((0, aisle), (0, 1)))
    shelves = np.tile(shelf, np.maximum(np.array(floor) // shelf.shape, 2))[:, :-1]
    walls = np.pad(shelves, ((aisle, 0), (margin, margin)))
    return walls if rng.random() < 0.5 else walls.T


def warehouse(rng: Generator, height: int, width: int) -> BoolArray:
    depth, length, margin = rng.integers((1, 4, 1), (3, 15, 5))
    return _shelves(rng, (height, width), (depth, length), rng.choice((1, 2, 3), p=(0.6, 0.2, 0.2)), margin)


def wide_warehouse(rng: Generator, height: int, width: int) -> BoolArray:
    """Return a warehouse with single aisles, and room beside the shelves."""
    depth, length, margin = rng.integers((1, 6, 2), (3, 13, 7))
    return _shelves(rng, (height, width + 8), (depth, length), 1, margin)


def long_aisles(rng: Generator, height: int, width: int) -> BoolArray:
    depth, length, margin = rng.integers((1, 8, 1), (4, 15, 3))
    return _shelves(rng, (height, width), (depth, length), 1, margin)
