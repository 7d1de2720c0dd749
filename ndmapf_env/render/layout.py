"""Where to draw the vertices of a graph."""

import numpy as np

from ndmapf_env.arrays import FloatArray
from ndmapf_env.model.graph import Graph

_MOST_FOR_SPRINGS = 300


def positions_of(graph: Graph) -> FloatArray:
    """Return each vertex's (row, col): the graph's own, or a layout whose distances resemble those along its
    edges.
    """
    if graph.positions is not None:
        return graph.positions
    from scipy.sparse.csgraph import shortest_path

    count = graph.num_vertices
    pivots = np.unique(
        np.linspace(0, count - 1, min(count, _MOST_FOR_SPRINGS if count <= _MOST_FOR_SPRINGS else 20)).astype(
            int
        )
    )
    hops = shortest_path(graph.fastest, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    # Classical scaling from the pivots gives the rough shape.
    squares = hops**2
    centred = squares - squares.mean(0) - squares.mean(1)[:, None] + squares.mean()
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    points = np.pad(axes * np.sqrt(sizes), ((0, 0), (0, 1)))[:, 1::-1]
    points = points + np.random.default_rng(0).normal(0, 0.01, points.shape)
    if 1 < count <= _MOST_FOR_SPRINGS:
        # Stress majorisation then separates vertices that share a position.
        weight = np.where(hops > 0, 1 / np.maximum(hops, 1) ** 2, 0)
        for _ in range(200):
            apart = points[:, None] - points[None]
            wanted = points[None] + apart * (hops / (np.linalg.norm(apart, axis=2) + 1e-9))[..., None]
            points = (points + (weight[..., None] * wanted).sum(1) / weight.sum(1)[:, None]) / 2
    return points
