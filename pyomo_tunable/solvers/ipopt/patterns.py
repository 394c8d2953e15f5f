"""Fixed sparsity patterns of a problem's derivatives with the outputs substituted."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.problem import Problem


class Pattern:
    """The places at which a matrix may ever be nonzero."""

    def __init__(self, structure: Any) -> None:
        entries = sparse.coo_array(structure)
        self._width = entries.shape[1]
        self._keys = np.unique(self._key(entries))
        self.places = np.divmod(self._keys, self._width)

    def values(self, matrix: Any) -> Array:
        """The entries of a matrix that has this pattern, in the order of ``places``."""
        entries = sparse.coo_array(matrix)
        positions = np.searchsorted(self._keys, self._key(entries))
        return np.bincount(positions, entries.data, self._keys.size).astype(float)

    def _key(self, entries: sparse.coo_array) -> Any:
        return entries.row.astype(np.int64) * self._width + entries.col


def jacobian_pattern(problem: Problem) -> Pattern:
    """The pattern of the constraints' Jacobian. Each block's own Jacobian counts as full."""
    chain = _chain(problem)
    structure = _ones(problem.algebra.derivatives(np.ones(chain.shape[0]))[1]) @ chain
    # IPOPT refuses constraints whose Jacobian has no entry at all.
    return Pattern(structure if structure.nnz else sparse.eye_array(*structure.shape))


def hessian_pattern(problem: Problem) -> Pattern:
    """The pattern of the lower triangle of the Lagrangian's Hessian."""
    chain, size = _chain(problem), problem.start.size
    multipliers = np.ones(problem.constraint_lower.size)
    algebra = _ones(problem.algebra.hessian(np.ones(chain.shape[0]), 1.0, multipliers))
    return Pattern(sparse.tril(chain.T @ algebra @ chain + chain[size:].T @ chain[size:]))


def _chain(problem: Problem) -> sparse.csr_array:
    """Which entries of x each entry of z = (x, outputs) depends on."""
    size = problem.start.size
    parts = [sparse.eye_array(size)]
    for block in problem.blocks:
        outputs, inputs = len(block.output_names), len(block.inputs)
        places = np.repeat(np.arange(outputs), inputs), np.tile(block.inputs, outputs)
        parts.append(sparse.coo_array((np.ones(outputs * inputs), places), shape=(outputs, size)))
    return sparse.csr_array(sparse.vstack(parts))


def _ones(matrix: sparse.csc_array) -> sparse.csc_array:
    """Ones at the stored entries, which the algebra keeps the same from point to point."""
    return sparse.csc_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
