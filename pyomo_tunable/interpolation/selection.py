"""Chooses the runs that a model is fitted to."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pyomo_tunable.arrays import Array

# The nearest runs are used: this many, and this many more for each input.
BASE_RUNS, RUNS_PER_INPUT = 10, 6
# Runs beyond this distance are used only where nearer ones do not span the inputs, and those
# beyond its cube never.
FAR = 5.0
# Directions that are covered less than this, by steps of length 1, count as missing.
SPANNED = 1e-3


def nearest_runs(steps: Array, known: Array | None = None) -> tuple[NDArray[np.intp], Array]:
    """Of runs in the order made, those to use, and a basis of the directions they miss.

    No run is needed along the ``known`` directions, which are unit rows.
    """
    known = steps[:0] if known is None else known
    distances, size = np.linalg.norm(steps, axis=1), steps.shape[1]
    order = np.argsort(distances, kind="stable")
    order = order[(distances[order] > 0) & (distances[order] <= FAR**3)]
    count = min(BASE_RUNS + RUNS_PER_INPUT * size, int((distances[order] <= FAR).sum()))
    # A run that was made to mend the model must count, wherever it is.
    is_chosen = (np.arange(order.size) < count) | (order >= len(steps) - 2 * size) & (
        distances[order] <= FAR
    )
    chosen, rest = order[is_chosen], order[~is_chosen]
    missing = uncovered(steps[chosen], known, SPANNED)
    while missing.size and rest.size:
        reach = np.linalg.norm(steps[rest] @ missing, axis=1) / distances[rest]
        best = int(np.argmax((reach > 2 * SPANNED) * reach / distances[rest]))
        if reach[best] <= 2 * SPANNED:
            break
        chosen, rest = np.append(chosen, rest[best]), np.delete(rest, best)
        missing = uncovered(steps[chosen], known, SPANNED)
    return chosen, missing


def uncovered(steps: Array, known: Array, least: float) -> Array:
    """A basis of the directions that steps of length 1 cover by less than ``least``."""
    directions = np.vstack([steps / np.linalg.norm(steps, axis=1)[:, None], known])
    values, vectors = linalg.eigh(directions.T @ directions, check_finite=False)
    return vectors[:, values < least**2]
