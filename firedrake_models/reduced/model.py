"""The online model: small dense arrays and a bounded set of points, with no trace of the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import COMM_SELF
from scipy.linalg import lapack, lu_solve

from firedrake_models.full.newton import Newton
from firedrake_models.problem import Array
from firedrake_models.reduced.quadratic import QuadraticTerm
from firedrake_models.reduced.sampled import SampledTerm
from pyomo_tunable import EvaluationError

REDUCED_FACTORS_COST = 10.0
"""That of the slopes and their factors, in evaluations of the rows."""

REDUCED_DAMPING = 2.0**-5  # a failure only shortens the optimiser's step, so it may come early
REMEMBERED_SOLUTIONS = 32  # first guesses; each holds small dense factors


@dataclass
class Tally:
    """The number of reduced solves, shared by all models of a builder."""

    solves: int = 0


@dataclass(frozen=True)
class Taylor:
    """The outputs of the full model at ``x``, and their derivatives.

    ``hessians`` has shape (k, n, n) and belongs to the first k outputs; k may be zero.
    """

    x: Array
    outputs: Array
    jacobian: Array
    hessians: Array


@dataclass
class _Solution:
    """Controls, the reduced coordinates that solve the model there, and derivatives if known."""

    x: Array
    variables: Array
    outputs: Array
    slopes: Array | None = None
    factors: Any = None
    tangents: Any = None


class ReducedModel:
    """A Galerkin model about a full solution, with which it agrees to second order.

    Its variables are the coordinates ``q`` of ``state + basis @ q``, followed by ``x - centre``.
    Its rows are the projected residual, followed by the outputs. They are the sampled terms plus
    the affine function that makes their values and slopes at the centre exact. A quadratic in
    ``x`` then makes up what sampling and truncation take from the outputs' first two derivatives.

    Args:
        taylor: the full model's expansion at the centre.
        slopes: the exact derivatives of the rows with respect to the variables there.
        terms: the nonlinear terms.
        state_size: the length of the full state, which scales the tolerance.
        tally: where solves are counted.
    """

    def __init__(
        self,
        taylor: Taylor,
        slopes: Array,
        terms: Sequence[SampledTerm | QuadraticTerm],
        state_size: float,
        tally: Tally,
    ) -> None:
        centre, outputs = taylor.x, taylor.outputs
        self.size = len(slopes) - len(outputs)
        self._centre = centre
        self._terms = terms
        self._state_size = state_size
        self._tally = tally

        origin = np.zeros(slopes.shape[1])
        self._constant, self._linear = np.zeros(len(slopes)), np.zeros_like(slopes)
        self._constant = np.concatenate([np.zeros(self.size), outputs]) - self._rows(origin)
        self._linear = slopes - self._slopes(origin)
        self._solutions = {centre.tobytes(): _Solution(centre, origin, outputs, slopes)}

        self._tilt = np.zeros_like(taylor.jacobian)
        self._bends = np.zeros((0, len(centre), len(centre)))
        self._tilt = taylor.jacobian - self.jacobian(centre)
        own = [self.hessian(centre, unit) for unit in np.eye(len(outputs))[: len(taylor.hessians)]]
        self._bends = taylor.hessians - np.reshape(own, taylor.hessians.shape)

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        slopes = self._tilt + self._bent(x) / 2
        return self._solve(x).outputs + slopes @ (x - self._centre)

    def jacobian(self, x: Array) -> Array:
        """The outputs' derivatives, of shape (p, n)."""
        slopes, _, tangents = self._linearised(x)
        return slopes[self.size :] @ tangents + self._tilt + self._bent(x)

    def hessian(self, x: Array, weights: Array) -> Array:
        """The exact Hessian of ``weights @ value(x)``."""
        slopes, factors, _ = self._linearised(x)
        adjoint = -lu_solve(factors, weights @ slopes[self.size :, : self.size], trans=1)
        bend = np.tensordot(weights[: len(self._bends)], self._bends, 1)
        return self._curvature(x, adjoint, weights) + bend

    def gauss_newton_hessian(self, x: Array, weights: Array) -> Array:
        """The Hessian without the PDE's curvature and without outputs of negative weight."""
        return self._curvature(x, np.zeros(self.size), np.maximum(weights, 0.0))

    def coordinates(self, x: Array) -> Array:
        """The state's offset from the centre's, in the basis."""
        return self._solve(x).variables[: self.size]

    def sensitivities(self, x: Array) -> Array:
        """The derivatives of those coordinates, of shape (size, n)."""
        return self._linearised(x)[2][: self.size]

    def has_solved(self, x: Array) -> bool:
        """Whether the solution for ``x`` is at hand."""
        return x.tobytes() in self._solutions

    def _bent(self, x: Array) -> Array:
        """What the quadratic's curvature adds to the Jacobian at ``x``."""
        change = np.zeros_like(self._tilt)
        change[: len(self._bends)] = self._bends @ (x - self._centre)
        return change

    def _rows(self, variables: Array) -> Array:
        rows = self._constant + self._linear @ variables
        for term in self._terms:
            term.add_rows(variables, rows)
        return rows

    def _slopes(self, variables: Array) -> Array:
        slopes = self._linear.copy()
        for term in self._terms:
            term.add_slopes(variables, slopes)
        return slopes

    def _curvature(self, x: Array, adjoint: Array, weights: Array) -> Array:
        variables, (_, _, tangents) = self._solve(x).variables, self._linearised(x)
        curvature = np.zeros((len(variables), len(variables)))
        for term in self._terms:
            term.add_curvature(variables, np.concatenate([adjoint, weights]), curvature)
        return tangents.T @ curvature @ tangents

    def _factorise(self, slopes: Array) -> Any:
        matrix = slopes[: self.size, : self.size]
        factors, pivots, status = lapack.dgetrf(matrix) if self.size else (matrix, [], 0)
        if status != 0 or not np.isfinite(slopes).all():
            raise EvaluationError("The reduced Jacobian is singular or not finite.")
        return factors, pivots

    def _linearised(self, x: Array) -> tuple[Array, Any, Array]:
        """The rows' slopes at the solution, their factors, and the variables' derivatives."""
        solution = self._solve(x)
        if solution.slopes is None:
            solution.slopes = self._slopes(solution.variables)
        if solution.tangents is None:
            solution.factors = self._factorise(solution.slopes)
            sensitivities = -lu_solve(solution.factors, solution.slopes[: self.size, self.size :])
            solution.tangents = np.vstack([sensitivities, np.eye(len(x))])
        return solution.slopes, solution.factors, solution.tangents

    def _solve(self, x: Array) -> _Solution:
        solution = self._solutions.get(x.tobytes())
        if solution is None:
            self._tally.solves += 1
            linearised = [known for known in self._solutions.values() if known.tangents is not None]
            start = min(linearised, key=lambda known: np.sum((known.x - x) ** 2))
            variables = start.variables + start.tangents @ (x - start.x)
            variables[self.size :] = x - self._centre
            with np.errstate(all="ignore"):
                variables, rows = self._newton(variables, start.slopes, start.factors)
            solution = _Solution(x.copy(), variables, rows[self.size :])
            self._solutions[x.tobytes()] = solution
            if len(self._solutions) > REMEMBERED_SOLUTIONS:
                oldest_after_centre = list(self._solutions)[1]
                del self._solutions[oldest_after_centre]
        return solution

    def _newton(self, start: Array, slopes: Any, factors: Any) -> tuple[Array, Array]:
        """The root that is reached from ``start`` with these factors, and the rows there."""
        variables, rows = start.copy(), np.zeros(0)

        def residual(coordinates: Array) -> Array:
            nonlocal rows
            variables[: self.size] = coordinates
            rows = self._rows(variables)
            return rows[: self.size]

        def factorise(coordinates: Array) -> None:
            nonlocal slopes, factors
            slopes = self._slopes(np.concatenate([coordinates, start[self.size :]]))
            factors = self._factorise(slopes)

        def back_solve(rhs: Array) -> Array:
            return lapack.dgetrs(*factors, rhs)[0] if self.size else rhs

        newton = Newton(
            COMM_SELF, residual, factorise, back_solve, REDUCED_FACTORS_COST, (), self._state_size
        )
        root = start.copy()
        root[: self.size] = newton.solve(start[: self.size], REDUCED_DAMPING, has_factors=True)
        return root, rows + slopes @ (root - variables)
