"""A binary min-heap for kernels. Its user keeps the size."""

from typing import NamedTuple

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.compiled.jit import subkernel


class Heap(NamedTuple):
    key: FloatArray
    item: IntArray

    @classmethod
    def empty(cls, capacity: int) -> "Heap":
        return cls(np.empty(capacity + 2), np.empty(capacity + 2, np.int32))


@subkernel
def push(heap: Heap, size: int, key: float, item: int) -> None:
    """Add an item. `size` is the heap's size beforehand."""
    while size > 0 and heap.key[(size - 1) >> 1] > key:
        parent = (size - 1) >> 1
        heap.key[size] = heap.key[parent]
        heap.item[size] = heap.item[parent]
        size = parent
    heap.key[size] = key
    heap.item[size] = item


@subkernel
def drop_least(heap: Heap, size: int) -> None:
    """Remove the least item. `size` is the heap's size afterwards."""
    key = heap.key[size]
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child = child + 1 if heap.key[child + 1] < heap.key[child] else child
        if heap.key[child] >= key:
            break
        heap.key[at] = heap.key[child]
        heap.item[at] = heap.item[child]
        at = child
    heap.key[at] = key
    heap.item[at] = heap.item[size]
