"""One factorisation as the preconditioner of a sparse matrix that changes from step to step."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_tunable.arrays import Array, Mask

# It applies to a vector, or to each row of a matrix.
Inverse = Callable[[Array], Array]

# Old factors serve while they leave a condition number of about this.
STALENESS = 4.0


def inverse(matrix: Any) -> Inverse:
    """The inverse of a sparse matrix. Raises ``LinAlgError`` unless that is positive definite."""
    options = {"SymmetricMode": True}
    factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options=options)
    if not (factors.U.diagonal() > 0).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return lambda rows: factors.solve(rows.T).T if rows.size else rows


class KeptFactors:
    """A penalty on a field's gradient costs as much to factorise as a PDE on its mesh.

    From step to step the matrix changes by multiples of that penalty and of the inner product. So
    the change is greatest for the roughest vectors or for the smoothest, and both are compared.
    """

    def __init__(self) -> None:
        self._free = np.zeros(0, dtype=bool)
        self._smooth = self._curvatures = np.zeros(0)
        self._invert: Inverse = np.copy

    @property
    def is_whole(self) -> bool:
        """Whether there are factors, for all variables."""
        return bool(self._free.size and self._free.all())

    def inverse(self, matrix: Any, free: Mask) -> Inverse:
        """The inverse of ``matrix``, the ``free`` variables' part, or of one somewhat larger."""
        if np.array_equal(free, self._free):
            ratios = self._curvatures_of(matrix) / self._curvatures
            if 0 < ratios.max() <= STALENESS * ratios.min():
                invert, largest = self._invert, ratios.max()
                return lambda rows: invert(rows) / largest
        self._invert, self._free = inverse(matrix), free
        self._smooth = self._invert(matrix.diagonal())
        self._curvatures = self._curvatures_of(matrix)
        return self._invert

    def _curvatures_of(self, matrix: Any) -> Array:
        return np.append(matrix.diagonal(), self._smooth @ (matrix @ self._smooth))
