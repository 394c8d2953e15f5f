"""A quadratic integral in reduced coordinates, summed once and for all into tensors."""

from __future__ import annotations

from typing import Any

import numpy as np

from firedrake_models.problem import Array
from firedrake_models.reduced.sampled import SampledTerm, Table

POINTS_AT_A_TIME = 64
"""The products of two tables at this many points stay in the processor's cache."""

_SINGLE: Any = np.float32


class QuadraticTerm:
    """What a sampled term of second degree has beyond first order, with the same methods.

    Convection and least squares are of this kind. The ranks share the points.
    """

    def __init__(self, term: SampledTerm, comm: Any) -> None:
        own = slice(comm.rank, None, comm.size)
        centre, units = term.centre[own], np.eye(len(term.integrand.slope_pattern))
        curvatures = [
            term.integrand.curvatures(centre, np.tile(unit, (len(centre), 1))) for unit in units
        ]
        self._tensors: list[tuple[slice, slice, slice, Array]] = []
        for test in term.tests:
            for index, left in enumerate(term.trials):
                for right in term.trials[index:]:
                    tensor = _tensor(test, curvatures, left, right, own)
                    if comm.allreduce(int(tensor is not None)):
                        shape = [table.values.shape[2] for table in (test, left, right)]
                        tensor = comm.allreduce(np.zeros(shape) if tensor is None else tensor)
                        tensor = tensor / 2 if left is right else tensor
                        self._tensors.append((test.span, left.span, right.span, tensor))

    def add_rows(self, variables: Array, rows: Array) -> None:
        """Add the integral."""
        for span, left, right, tensor in self._tensors:
            rows[span] += _last_times(tensor, variables[right]) @ variables[left]

    def add_slopes(self, variables: Array, slopes: Array) -> None:
        """Add its derivatives with respect to the variables."""
        for span, left, right, tensor in self._tensors:
            slopes[span, left] += _last_times(tensor, variables[right])
            slopes[span, right] += variables[left] @ tensor

    def add_curvature(self, variables: Array, multipliers: Array, curvature: Array) -> None:
        """Add the second derivatives of ``multipliers @ rows``."""
        for span, left, right, tensor in self._tensors:
            block = np.tensordot(multipliers[span], tensor, 1)
            curvature[left, right] += block
            curvature[right, left] += block.T


def _last_times(tensor: Array, vector: Array) -> Array:
    rows, columns, depth = tensor.shape
    return (tensor.reshape(rows * columns, depth) @ vector).reshape(rows, columns)


def _tensor(
    test: Table, curvatures: list[Array], left: Table, right: Table, own: slice
) -> Array | None:
    """The second derivatives of a table's rows in two others' variables; None if all are zero."""
    tensor = None
    for position, flux in enumerate(test.features):
        pointwise = curvatures[flux][:, left.features][:, :, right.features]
        used = np.flatnonzero(pointwise.any(axis=(0, 2)))
        if used.size:
            tests, lefts = test.values[own, position], left.values[own][:, used]
            part = _summed(tests, lefts, pointwise[:, used] @ right.values[own])
            tensor = part if tensor is None else tensor + part
    return tensor


def _summed(tests: Array, lefts: Array, rights: Array) -> Array:
    """The sum over p and a of ``tests[p, r] * lefts[p, a, i] * rights[p, a, j]``."""
    shape = tests.shape[1], lefts.shape[2], rights.shape[2]
    if shape[0] == 1:
        flat = (len(lefts) * lefts.shape[1], -1)
        return ((tests[:, :, None] * lefts).reshape(flat).T @ rights.reshape(flat))[None]
    # Single precision halves the time, and is far finer than the sampling.
    sizes = [np.abs(factor).max(initial=0.0) or 1.0 for factor in (tests, lefts, rights)]
    tests, lefts, rights = (
        np.asarray(factor / size, _SINGLE)
        for factor, size in zip((tests, lefts, rights), sizes, strict=True)
    )
    total = np.zeros((shape[0], shape[1] * shape[2]), dtype=_SINGLE)
    for first in range(0, len(tests), POINTS_AT_A_TIME):
        some = slice(first, first + POINTS_AT_A_TIME)
        products = lefts[some].transpose(0, 2, 1) @ rights[some]
        total += tests[some].T @ products.reshape(len(products), -1)
    return np.prod(sizes) * total.astype(float).reshape(shape)
