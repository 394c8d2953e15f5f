"""The linearised problem at a point, scaled so that its gradient and rows have length about 1."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pyomo_tunable.arrays import Array, Mask, excess, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.optimality import row_bounds


@dataclass(frozen=True)
class Solution:
    """A scaled step and the scaled multipliers of all rows."""

    step: Array
    duals: Array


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
        self.unit = self.gradient_norm or 1.0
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
        if isinstance(hessian, LinearOperator):
            scale = aslinearoperator(sparse.diags_array(movable))
            return scale @ hessian @ scale / self.unit
        if sparse.issparse(hessian) and hessian.nnz > self.size**2 / 10:
            hessian = hessian.toarray()
        if not sparse.issparse(hessian):
            return hessian * np.outer(movable, movable / self.unit)
        scale = sparse.diags_array(movable)
        return sparse.csc_array(scale @ hessian @ scale / self.unit)


class ActiveSet:
    """The rows held at a bound: the equalities, and the side that each multiplier's sign names."""

    def __init__(self, linear: Linearization, duals: Array) -> None:
        self.linear = linear
        self.sides = np.sign(duals)
        targets = np.where(duals < 0, linear.upper, linear.lower)
        self.held: Mask = linear.is_equality | ((duals != 0) & np.isfinite(targets))
        self.targets = np.where(self.held, targets, 0.0)
        self.free: Mask = ~self.held[: linear.size]
        self.constraints: Mask = self.held[linear.size :]
        self.jacobian = linear.jacobian[self.constraints][:, self.free]

    def to_bounds(self, targets: Array) -> tuple[Array, Array]:
        """The step of the held variables, and what it leaves for the held constraints."""
        step = targets[: self.linear.size].copy()
        return step, (targets[self.linear.size :] - self.linear.jacobian @ step)[self.constraints]

    def duals(self, gradient: Array, multipliers: Array) -> Array:
        """All rows' multipliers, given those of the held constraints."""
        duals = np.zeros(self.held.size)
        size = self.linear.size
        duals[size:][self.constraints] = multipliers
        duals[:size] = np.where(self.free, 0.0, gradient - duals[size:] @ self.linear.jacobian)
        return duals

    def with_right_signs(self, duals: Array) -> Array:
        """``duals`` without the entries that pull away from their bound."""
        return np.where(self.linear.is_equality | (duals * self.sides > 0), duals, 0.0)

    def confirms(self, solution: Solution) -> bool:
        """Whether a solution on this set satisfies the other rows and the multipliers' signs."""
        slack = 1e-10 * largest(solution.step) + 1e-14
        wrong = solution.duals - self.with_right_signs(solution.duals)
        return largest(self.linear.excess(solution.step)) <= slack and largest(wrong) <= 1e-10
