"""BFGS updates of any first matrix, as a correction of low rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.step.structured import LowRank

# The most secants that are kept, and the most numbers that they may hold unless they are few.
MEMORY, SHORTEST_MEMORY, MAX_ENTRIES = 100, 10, 1_200_000
# An older secant fits one symmetric matrix with the newer ones if it misses by less than this.
ASYMMETRY = 0.1
# A curvature below this share of the terms that cancel in it is round-off.
RESOLVED = 1e-8
# Long vectors are multiplied in pieces that fit a processor's cache.
PIECE = 2048


@dataclass(frozen=True)
class BfgsCorrection(LowRank):
    """What BFGS adds for the ``mixtures`` of some ``steps``. The last vectors are their changes.

    ``curvatures[i, j]`` is step i times change j.
    """

    steps: Sequence[Array] = ()
    mixtures: Any = None
    curvatures: Any = None

    def inverse(self, first: Callable[[Array], Array], places: Any) -> Callable[[Array], Array]:
        """The updated inverse of a matrix whose own is ``first``, for the variables at ``places``.

        It is exact if the steps moved no others.
        """
        changes, mixtures = self.vectors[len(self.steps) :], self.mixtures
        size, scale = changes.shape[1], 1.0 if self.scale is None else self.scale[places]
        steps, among_free = np.asarray(self.steps), self.curvatures
        if places.size < size:
            among_free = steps.take(places, axis=1) @ changes.take(places, axis=1).T
        curvatures = mixtures @ among_free @ mixtures.T
        whole = np.sum(np.abs(mixtures) @ np.abs(self.curvatures) * np.abs(mixtures), 1)
        kept = np.flatnonzero(curvatures.diagonal() > RESOLVED * whole)
        upper, choice = np.triu(curvatures[np.ix_(kept, kept)]), mixtures[kept]

        def spread(vector: Array) -> Array:
            longer = np.zeros(size)
            longer[places] = vector
            return longer

        def apply(residual: Array) -> Array:
            shares = solve_triangular(upper, choice @ (steps @ spread(residual / scale)))
            step = first(residual - (shares @ choice @ changes)[places] * scale)
            lacking = upper.diagonal() * shares - choice @ (changes @ spread(step * scale))
            return step + (solve_triangular(upper, lacking, "T") @ choice @ steps)[places] / scale

        return apply if kept.size else first


def pieces(size: int) -> list[slice]:
    """The parts in which long vectors are multiplied. There is always one."""
    return [slice(first, first + PIECE) for first in range(0, size or 1, PIECE)]


def memory_for(entries: int) -> int:
    """How many secants to keep when each holds this many numbers."""
    return int(np.clip(MAX_ENTRIES // max(entries, 1), SHORTEST_MEMORY, MEMORY))


def bfgs_correction(steps: Sequence[Array], vectors: Array) -> BfgsCorrection:
    """What BFGS adds to a first matrix, for ``steps`` of which the oldest comes first.

    The rows of ``vectors`` are that matrix times each step, and then the true changes of the
    gradient. The form is that of Byrd, Nocedal and Schnabel, "Representations of quasi-Newton
    matrices and their use in limited memory methods". Secants along which either curvature is not
    positive are passed over.
    """
    count = len(steps)
    overlaps = np.zeros((2 * count, count))
    for piece in pieces(vectors.shape[1]) if count else ():
        overlaps += vectors[:, piece] @ np.array([step[piece] for step in steps]).T
    factors, signs = np.zeros((2 * count, 2 * count)), np.tile([1.0, -1.0], count)
    mixtures = _conjugate(curvatures := overlaps[count:].T)
    for index, mixture in enumerate(mixtures):
        along, nothing = overlaps @ mixture, np.zeros(count)
        old = np.concatenate([mixture, nothing]) + (signs * (factors @ along)) @ factors
        new = np.concatenate([nothing, mixture])
        if all(part @ along > RESOLVED * (np.abs(part) @ np.abs(along)) for part in (old, new)):
            factors[2 * index : 2 * index + 2] = [
                part / np.sqrt(part @ along) for part in (new, old)
            ]
    used = mixtures[factors[::2].any(axis=1)]
    return BfgsCorrection(vectors, factors.T * signs @ factors, None, steps, used, curvatures)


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
