"""Random numbers as pure functions of their coordinates, the same in every NumPy version."""

from typing import Any

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.checks import MAX_SEED, check_int
from ndmapf_env.compiled.jit import kernel, subkernel

# Streams 0, 1, ... belong to the agents' moves.
TIES, NEXT_EPISODE, STARTS, GOALS, MAP, SPLIT, NEXT_GOALS, TEAM_SIZE, COPIES, LEVELS = range(-1, -11, -1)
HEADINGS = -11


@subkernel
def _mix(word: Any) -> Any:
    """Apply one round of SplitMix64."""
    word += np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def _bits(seed: Any, stream: int, index: int) -> Any:
    return _mix(_mix(_mix(seed) + np.uint64(stream)) + np.uint64(index))


@subkernel
def uniform(seed: Any, stream: int, index: int) -> float:
    """Draw number `index` of a stream, in [0, 1). `seed` is a uint64."""
    return (_bits(seed, stream, index) >> np.uint64(11)) * 2.0**-53


@kernel
def _fill(seed: Any, stream: int, out: FloatArray) -> None:
    for index in range(len(out)):
        out[index] = uniform(seed, stream, index)


def new_rng_state(seed: int) -> IntArray:
    """Return the state of a generator for the searches' random choices. Kernels draw with `next_uniform`."""
    return np.array([seed % (MAX_SEED + 1)], np.uint64)


@subkernel
def next_uniform(rng_state: IntArray) -> float:
    """Return the next draw, in [0, 1)."""
    rng_state[0] = _mix(rng_state[0])
    return (rng_state[0] >> np.uint64(11)) * 2.0**-53


def checked_seed(seed: Any) -> int:
    return check_int(seed, "seed", 0, MAX_SEED)


def uniforms(seed: int, stream: int, count: int) -> FloatArray:
    """Return the first `count` draws of a stream."""
    out = np.empty(count)
    _fill(np.uint64(checked_seed(seed)), stream, out)
    return out


def derive(seed: int, stream: int, index: int = 0) -> int:
    """Return a new 63-bit seed that is unrelated to `seed`."""
    return int(_bits(np.uint64(checked_seed(seed)), stream, index)) >> 1
