"""Estimates a block's Hessians from the changes in its Jacobian."""

from collections import deque

import numpy as np

from pyomo_tunable.arrays import Array

# Secants kept per input, and in all. With one per input, HS46 takes three times the runs.
SECANTS_PER_INPUT = 3
MAX_SECANTS = 100
RECENT_SECANTS = 3
# Below this cosine between a step and its miss, the rank-one update is unreliable.
RANK_ONE_COSINE = 1e-6
# The most by which function values may rescale a secant. Without that, HS26 and HS64 take half as
# many runs again.
MAX_RESCALING = 0.9


class QuasiNewton:
    """Symmetric rank-one updates of a multiple of the identity, in scaled inputs.

    Each output's secants are kept apart and weighted only when a matrix is wanted, so what was
    learned stays right when the multipliers change. The matrix may be indefinite, as the truth may.
    """

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        length = min(SECANTS_PER_INPUT * inputs + 2, MAX_SECANTS)
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=length)

    def add(self, step: Array, change: Array, sizes: Array) -> None:
        """Takes in a step and the change of the Jacobian along it."""
        if np.abs(step / sizes).max(initial=0) > 1e-12:
            self._secants.append((step, change))

    @property
    def spans_inputs(self) -> bool:
        """Whether there have been as many steps as there are inputs."""
        return len(self._secants) >= self._inputs

    def forget(self) -> None:
        """Drops all secants."""
        self._secants.clear()

    def matrix(self, weights: Array, sizes: Array, cautious: bool = True) -> Array:
        """The weighted sum of the outputs' Hessians.

        In directions not yet explored, a ``cautious`` matrix is positive and at least as curved as
        the last step. Any other has the curvature that all recent steps share.
        """
        size = self._inputs
        pairs = [(step / sizes, weights @ change * sizes) for step, change in self._secants]
        if not pairs:
            return np.zeros((size, size))
        if cautious:
            unexplored = np.linalg.norm(pairs[-1][1]) / np.linalg.norm(pairs[-1][0])
        else:
            recent = [step @ change / (step @ step) for step, change in pairs[-RECENT_SECANTS:]]
            unexplored = np.clip(0.0, min(recent), max(recent))
        matrix = unexplored * np.eye(size)
        for step, change in pairs:
            miss = change - matrix @ step
            if abs(miss @ step) > RANK_ONE_COSINE * np.linalg.norm(miss) * np.linalg.norm(step):
                matrix += np.outer(miss, miss / (miss @ step))
            else:  # Powell's symmetric Broyden update, which has no small denominator
                cross = np.outer(miss, step / (step @ step))
                matrix += cross + cross.T
        return matrix / np.outer(sizes, sizes)


def change_at_end(
    x: Array, step: Array, values: tuple[Array, Array], jacobians: tuple[Array, Array]
) -> Array:
    """The Jacobian's change over ``step``, rescaled to the curvature at its end ``x``.

    The two values and two slopes fix a cubic along the step. A plain secant would give that cubic's
    curvature in the middle, which lags behind wherever the Hessian varies.
    """
    change = jacobians[1] - jacobians[0]
    middle = change @ step
    excess = 6 * (values[0] - values[1]) + 3 * (jacobians[0] + jacobians[1]) @ step
    resolved = np.abs(middle) > 1e-9 * (np.abs(values[1]) + np.abs(jacobians[1]) @ np.abs(x))
    ratio = excess / np.where(resolved, middle, np.inf)
    return change * (1 + np.clip(ratio, -MAX_RESCALING, MAX_RESCALING))[:, None]
