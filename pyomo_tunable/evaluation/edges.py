"""Learns the edge of the region in which a simulator fails, as planes between its runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.polyhedra import widest_gap

MOST_PLANES = 3
# A plane is drawn between this many runs of each kind, and this many more for each input.
EDGE_RUNS, EDGE_RUNS_PER_INPUT = 8, 3
MOST_EDGE_INPUTS = 50


class Edge(NamedTuple):
    """Runs have worked up to ``normal @ x == worked``, and failed from ``failed`` on."""

    normal: Array
    worked: float
    failed: float


def edges_between(worked: Sequence[Array], failed: Sequence[Array], sizes: Array) -> list[Edge]:
    """Planes that cut off the latest failures. One failure alone may be chance, and gets none."""
    if len(failed) < 2 or not worked or sizes.size > MOST_EDGE_INPUTS:
        return []
    count, edges = EDGE_RUNS + EDGE_RUNS_PER_INPUT * sizes.size, list[Edge]()
    inside, outside = np.array(worked) / sizes, np.array(failed[-2 * count :]) / sizes
    while len(outside) > 1 and len(edges) < MOST_PLANES:
        # The latest runs tell where the edge is now, and those before them how it lies.
        near = inside[np.argsort(np.linalg.norm(inside - outside[-1], axis=1))[: 2 * count]]
        others = outside[np.argsort(np.linalg.norm(outside - outside[-1], axis=1))[:count]]
        while (normal := widest_gap(near, others)) is None and len(others) > 2:
            others = others[: max(len(others) // 2, 2)]
        if normal is None:
            break
        edges.append(Edge(normal / sizes, (near @ normal).max(), (others @ normal).min()))
        outside = outside[outside @ normal <= edges[-1].worked]
    return edges
