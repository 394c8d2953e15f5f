"""Estimates a block's Hessians from the changes in its Jacobian."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_tunable.arrays import Array, Mask

# Secants kept per input, and in all. With one per input, HS46 takes three times the runs.
SECANTS_PER_INPUT = 3
MAX_SECANTS = 100
# So many secants give the diagonal from which the updates start.
RECENT_SECANTS = 3
# Below this cosine between a step and its miss, the rank-one update is unreliable.
RANK_ONE_COSINE = 1e-6
# The most by which function values may rescale a secant. Without that, HS26 and HS64 take half as
# many runs again.
MAX_RESCALING = 0.9
# The most matrix entries that are updated for one step, which takes about 0.05 s.
MAX_UPDATED_ENTRIES = 10_000_000


class Elements(NamedTuple):
    """The Hessians of some ``outputs``, each in its own row of ``inputs``."""

    outputs: NDArray[np.intp]
    inputs: NDArray[np.intp]
    hessians: Array


class QuasiNewton:
    """Symmetric rank-one updates of a diagonal matrix, for each output on its own.

    An output's matrix covers only the inputs in which its slope has been seen to change, so one
    that is curved in few inputs is learned in as few steps. This is the partitioned update of
    Griewank and Toint. What was learned stays right when the multipliers change. The matrices may
    be indefinite, as the truth may.
    """

    def __init__(self, outputs: int, inputs: int) -> None:
        self._is_curved = np.zeros((outputs, inputs), dtype=bool)
        length = min(SECANTS_PER_INPUT * inputs + 2, MAX_SECANTS)
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=length)
        self._made: tuple[Array, list[Elements]] | None = None

    def add(self, step: Array, change: Array, sizes: Array) -> None:
        """Takes in a step and the change of the Jacobian along it."""
        if np.abs(step / sizes).max(initial=0) > 1e-12:
            self._secants.append((step, change))
            self._is_curved |= change != 0
            self._made = None

    @property
    def spans_inputs(self) -> bool:
        """Whether there have been as many steps as there are inputs."""
        return len(self._secants) >= self._is_curved.shape[1]

    def forget(self) -> None:
        """Drops all secants."""
        self._secants.clear()
        self._made = None

    def each(self, sizes: Array) -> Array:
        """Every output's Hessian."""
        found = np.zeros((*self._is_curved.shape, sizes.size))
        for outputs, inputs, hessians in self._elements(sizes):
            found[outputs[:, None, None], inputs[:, :, None], inputs[:, None, :]] = hessians
        return found

    def matrix(self, weights: Array, sizes: Array) -> Array:
        """The weighted sum of the outputs' Hessians. Too many are learned as that one sum."""
        if self._is_too_large:
            whole = QuasiNewton(1, sizes.size)
            for step, change in self._secants:
                whole.add(step, (weights @ change)[None], sizes)
            return whole.each(sizes)[0]
        total = np.zeros((sizes.size, sizes.size))
        for outputs, inputs, hessians in self._elements(sizes):
            places = inputs[:, :, None], inputs[:, None, :]
            np.add.at(total, places, weights[outputs, None, None] * hessians)
        return total

    def bends(self, step: Array, sizes: Array) -> Array:
        """What its curvature adds to each output along ``step``, as far as that is known."""
        found = np.zeros(len(self._is_curved))
        for outputs, inputs, hessians in () if self._is_too_large else self._elements(sizes):
            found[outputs] = np.einsum("oi,oij,oj->o", step[inputs], hessians, step[inputs]) / 2
        return found

    @property
    def _is_too_large(self) -> bool:
        entries = (self._is_curved.sum(axis=1) ** 2).sum()
        return bool(entries * len(self._secants) > MAX_UPDATED_ENTRIES)

    def _elements(self, sizes: Array) -> list[Elements]:
        if self._made is None or not np.array_equal(self._made[0], sizes):
            self._made = sizes, list(self._estimates(sizes)) if self._secants else []
        return self._made[1]

    def _estimates(self, sizes: Array) -> Iterator[Elements]:
        """Outputs with about as many inputs are updated together, padded to the widest."""
        counts = self._is_curved.sum(axis=1)
        classes = np.frexp(counts)[1]
        for outputs in (np.flatnonzero(classes == c) for c in np.unique(classes[counts > 0])):
            width = counts[outputs].max()
            inputs = np.argsort(~self._is_curved[outputs], axis=1, kind="stable")[:, :width]
            places, own = (outputs[:, None], inputs), sizes[inputs]
            is_used = self._is_curved[places]
            secants = list(self._secants)[-(SECANTS_PER_INPUT * width + 2) :]
            steps = np.array([step[inputs] for step, _ in secants]) / own * is_used
            changes = np.array([change[places] for _, change in secants]) * own
            hessians = _updated(steps, changes, is_used) / (own[:, :, None] * own[:, None, :])
            yield Elements(outputs, inputs, hessians)


def _updated(steps: Array, changes: Array, is_used: Mask) -> Array:
    """A matrix for each output, from scaled secants indexed by age, output and input."""
    lengths = np.linalg.norm(steps, axis=2, keepdims=True)
    lengths[lengths <= 1e-12] = np.inf
    # A power of two keeps the squares below from overflowing, and changes no digit.
    units = np.ldexp(1.0, np.frexp(np.abs(changes / lengths).max(axis=(0, 2)))[1])[:, None]
    steps, changes = steps / lengths, changes / lengths / units
    diagonals = _diagonals(steps[-RECENT_SECANTS:], changes[-RECENT_SECANTS:]) * is_used
    matrices = diagonals[:, :, None] * np.eye(steps.shape[2])
    for step, change in zip(steps, changes, strict=True):
        miss = change - (matrices @ step[:, :, None])[:, :, 0]
        along = (miss * step).sum(axis=1, keepdims=True)
        is_safe = along**2 > RANK_ONE_COSINE**2 * (miss**2).sum(axis=1, keepdims=True)
        # Elsewhere Powell's symmetric Broyden update, which has no small denominator.
        other = np.divide(miss, 2 * along, out=step.copy(), where=is_safe)
        matrices += np.stack([miss, other], axis=2) @ np.stack([other, miss], axis=1)
    return matrices * units[:, None]


def _diagonals(steps: Array, changes: Array) -> Array:
    """Each input's own curvature, as far as a diagonal explains these secants of length 1.

    That is exact for a sum of parabolas in one input each, whatever their sizes. The more it leaves
    unexplained, the more the curvature counts that all the steps share.
    """
    along = (steps * changes).sum(axis=2)
    shared = np.clip(0.0, along.min(axis=0), along.max(axis=0))[:, None]
    if len(steps) == 1:
        return shared
    squares, products = (steps**2).sum(axis=0), (steps * changes).sum(axis=0)
    left = changes - steps * products / np.maximum(squares, 1e-300)
    spare = np.maximum((squares > 0).sum(axis=1), 1) * (len(steps) - 1)
    doubt = (left**2).sum(axis=(0, 2)) / spare / np.maximum((changes[-1] ** 2).sum(axis=1), 1e-200)
    doubt = doubt[:, None] + 1e-10
    return (products + doubt * shared) / (squares + doubt)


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
