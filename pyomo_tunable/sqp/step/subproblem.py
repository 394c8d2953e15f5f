"""The linearised problem at a point, scaled so that its gradient and rows have length about 1."""

import copy
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array, Mask, excess, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.optimality import row_bounds
from pyomo_tunable.sqp.step.structured import StructuredHessian

# Dividing by a gradient that has faded further would overflow.
FAINTEST_GRADIENT = 1e-200


class Linearization:
    """``gradient @ step`` subject to ``lower <= (step, jacobian @ step) <= upper``.

    A step is in units of ``sizes``, the objective in units of ``unit``, and each row is multiplied
    by its entry of ``row_scale``.
    """

    def __init__(self, point: Point, sizes: Array) -> None:
        self.point = point
        self.sizes = sizes
        self.size = sizes.size
        lower, upper = row_bounds(point.model.problem)
        self.is_equality: Mask = lower == upper
        movable = np.where(self.is_equality[: self.size], 0.0, sizes)
        self.gradient_norm = largest(point.derivatives.gradient * movable)
        self.unit = max(self.gradient_norm, FAINTEST_GRADIENT) if self.gradient_norm else 1.0
        self.gradient = point.derivatives.gradient * movable / self.unit

        jacobian = point.derivatives.jacobian * movable
        self.row_norms = np.sqrt((jacobian * jacobian).sum(axis=1))
        self.row_scale = 1 / np.concatenate([sizes, np.where(self.row_norms, self.row_norms, 1.0)])
        jacobian = jacobian * self.row_scale[self.size :, None]
        self.jacobian: Any = jacobian.tocsr() if sparse.issparse(jacobian) else jacobian

        values = np.concatenate([point.x, point.constraints])
        self.lower = (lower - values) * self.row_scale
        self.upper = (upper - values) * self.row_scale

    @property
    def violation(self) -> float:
        """The largest scaled violation: about the distance to the feasible set."""
        return largest(self.excess(np.zeros(self.size)))

    def rows(self, step: Array) -> Array:
        """The change in every row along ``step``."""
        return np.concatenate([step, self.jacobian @ step])

    def excess(self, step: Array) -> Array:
        """Every row's violation after ``step``."""
        return excess(self.rows(step), self.lower, self.upper)

    def residual(self, duals: Array) -> Array:
        """The Lagrangian's gradient in the variables that are not fixed."""
        residual = self.gradient - duals[: self.size] - duals[self.size :] @ self.jacobian
        return np.where(self.is_equality[: self.size], 0.0, residual)

    def shifted(self, change: Array) -> "Linearization":
        """The same linearisation with ``change`` added to the constraints' values."""
        shifted = copy.copy(self)
        shift = np.concatenate([np.zeros(self.size), change]) * self.row_scale
        shifted.lower, shifted.upper = self.lower - shift, self.upper - shift
        return shifted

    def scale_duals(self, duals: Array) -> Array:
        """Multipliers in scaled units."""
        return duals / (self.row_scale * self.unit)

    def unscale_duals(self, duals: Array) -> Array:
        """Multipliers in the problem's units."""
        return duals * self.row_scale * self.unit

    def scale_hessian(self, hessian: Any) -> Any:
        """The Hessian in scaled units: dense where that pays, else as it came."""
        movable = np.where(self.is_equality[: self.size], 0.0, self.sizes)
        if isinstance(hessian, StructuredHessian):
            return hessian.scaled(movable, self.unit)
        if sparse.issparse(hessian) and hessian.nnz > self.size**2 / 10:
            hessian = hessian.toarray()
        if not sparse.issparse(hessian):
            return hessian * np.outer(movable, movable / self.unit)
        scale = sparse.diags_array(movable)
        return sparse.csc_array(scale @ hessian @ scale / self.unit)
