"""BFGS updates of any first matrix, as a correction of low rank."""

from collections.abc import Sequence

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.step.structured import LowRank

# The most secants that are kept, and the most numbers that they may hold unless they are few.
MEMORY, SHORTEST_MEMORY, MAX_ENTRIES = 100, 10, 4_000_000
# An older secant fits one symmetric matrix with the newer ones if it misses by less than this.
ASYMMETRY = 0.1
# A curvature below this share of the terms that cancel in it is round-off.
RESOLVED = 1e-8


def memory_for(entries: int) -> int:
    """How many secants to keep when each holds this many numbers."""
    return int(np.clip(MAX_ENTRIES // max(entries, 1), SHORTEST_MEMORY, MEMORY))


def bfgs_correction(steps: Sequence[Array], vectors: Array) -> LowRank:
    """What BFGS adds to a first matrix, for ``steps`` of which the oldest comes first.

    The rows of ``vectors`` are that matrix times each step, and then the true changes of the
    gradient. The form is that of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton
    matrices and their use in limited memory methods". Secants along which either curvature is not
    positive are passed over.
    """
    count = len(steps)
    overlaps = vectors @ np.reshape(steps, (count, vectors.shape[1])).T
    factors, signs = np.zeros((2 * count, 2 * count)), np.tile([1.0, -1.0], count)
    for index, mixture in enumerate(_conjugate(overlaps[count:].T)):
        along, nothing = overlaps @ mixture, np.zeros(count)
        old = np.concatenate([mixture, nothing]) + (signs * (factors @ along)) @ factors
        new = np.concatenate([nothing, mixture])
        if all(part @ along > RESOLVED * (np.abs(part) @ np.abs(along)) for part in (old, new)):
            factors[2 * index : 2 * index + 2] = [
                part / np.sqrt(part @ along) for part in (new, old)
            ]
    return LowRank(vectors, factors.T * signs @ factors)


def _conjugate(curvatures: Array) -> Array:
    """Mixtures of the secants, each made conjugate to the newer ones if it is consistent with them.

    ``curvatures[i, j]`` is step i times change j. An update keeps the secant equations of the steps
    that are conjugate to its own, so that a quadratic is learned without exact line searches.
    """
    mixtures = np.eye(len(curvatures))
    pending, misses = mixtures.copy(), np.zeros(mixtures.shape)
    for index in reversed(range(len(curvatures))):
        mixture = pending[index]
        changes = curvatures @ mixture
        pivot, missed = mixture @ changes, np.sum((misses @ mixture) ** 2)
        if pivot > max(missed / ASYMMETRY**2, RESOLVED * abs(curvatures[index, index])):
            mixtures[index], misses[index] = mixture, mixture @ curvatures / np.sqrt(pivot)
            pending[:index] -= np.outer(pending[:index] @ changes / pivot, mixture)
    return mixtures
