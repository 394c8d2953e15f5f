"""The surrogate of a block that has derivatives and no builder, beside blocks that have models."""

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.surrogate import Request


class Tangent:
    """The true tangent at the iterate, which spares the block every inner iteration.

    A block of one output brings its Hessian, if it has one. Otherwise the solver learns the
    curvature, as it does for any surrogate that lacks it.
    """

    _counts_itself = True

    def __init__(self, request: Request) -> None:
        exact, x, sizes = request.exact, request.x, request._sizes
        assert exact is not None and sizes is not None
        self._center, self._sizes = x, sizes
        self._value, self._jacobian = exact.value(x), exact.jacobian(x)
        self._slopes = np.linalg.norm(self._jacobian * sizes, axis=1)
        self._hessian = sparse.csc_array((x.size, x.size))
        if getattr(exact, "has_hessian", False) and self._value.size == 1:
            self._hessian = exact.hessian(x, np.ones(1))

    def value(self, x: Array) -> Array:
        step = x - self._center
        return self._value + self._jacobian @ step + step @ (self._hessian @ step) / 2

    def jacobian(self, x: Array) -> Array:
        return self._jacobian + self._hessian @ (x - self._center)

    def hessian(self, x: Array, weights: Array) -> Array:
        return self._hessian * weights[0]

    def error(self, x: Array) -> Array:
        return self._slopes * np.linalg.norm((x - self._center) / self._sizes) ** 2
