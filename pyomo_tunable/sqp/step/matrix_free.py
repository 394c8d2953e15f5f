"""The subproblem for a Hessian that is known only by its products.

Gradient projection picks a face of the feasible set, and conjugate gradients minimise on it, as in
Moré and Toraldo, "On the solution of large quadratic programming problems with bound constraints".
Every iterate is feasible and lower than the last, so an unfinished solve still gives a step.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, Mask, largest
from pyomo_tunable.evaluation.deadline import check_time
from pyomo_tunable.sqp.step.active_set import ActiveSet, Solution
from pyomo_tunable.sqp.step.preconditioner import Preconditioner, SaddlePoint
from pyomo_tunable.sqp.step.projection import Polyhedron
from pyomo_tunable.sqp.step.structured import StructuredHessian

# The shares of the projected gradient that may be left: in the end, with an exact Hessian and with
# an estimate, and on a face that is new.
NEWTON_RESIDUAL, SECANT_RESIDUAL, ROUGH_RESIDUAL = 1e-4, 1e-2, 1e-1
MAX_FACES = 10
MAX_PRODUCTS = 500
# A step that leaves the feasible set is solved again this often, with the rows that it broke held.
MAX_REPAIRS = 4
# A row whose multiplier is this many times the distance projected is out of reach.
OUT_OF_REACH = 1e9


def solve_projected_cg(
    hessian: LinearOperator, exact: bool, guess: ActiveSet, radius: float
) -> Solution | None:
    """The ``BackEnd`` for an operator. It minimises the subproblem approximately.

    A direction without positive curvature is followed for the length ``radius``, and is the last.
    """
    linear = guess.linear
    feasible = Polyhedron.of(linear.jacobian, linear.lower, linear.upper)
    origin, count = np.zeros(linear.size), linear.lower.size - linear.size
    start = feasible.project(origin, np.zeros(count), OUT_OF_REACH * linear.violation)[0]
    if largest(linear.excess(start)) > 1e-6 * linear.violation + 1e-12:
        return None
    if not isinstance(hessian, StructuredHessian):
        hessian = StructuredHessian.of(hessian)
    return ProjectedCG(hessian, linear.gradient, feasible, start, radius).run(exact)


class ProjectedCG:
    """A feasible ``step``, with the model's ``gradient``, the ``held`` rows and their duals."""

    def __init__(
        self,
        hessian: StructuredHessian,
        gradient: Array,
        feasible: Polyhedron,
        start: Array,
        radius: float,
    ) -> None:
        self._hessian, self._feasible, self._radius = hessian, feasible, radius
        self._preconditioner = Preconditioner(hessian)
        self._size = start.size
        self._products = 0
        self._is_unbounded = False
        self.step, self.gradient = start, gradient + self._times(start)
        self.multipliers = np.zeros(feasible.lower.size - start.size)
        self.held = feasible.held(start, self.multipliers)
        self._length = radius / (largest(self._on_face(self.gradient, self.held)[0]) or 1.0)

    def run(self, exact: bool) -> Solution:
        """Goes from face to face until the projected gradient is a small share of the first."""
        feasible, enough = self._feasible, None
        share = NEWTON_RESIDUAL if exact else SECANT_RESIDUAL
        is_limited = np.isfinite(feasible.lower) | np.isfinite(feasible.upper)
        may_change = (is_limited & (feasible.lower < feasible.upper)).any()
        for _ in range(MAX_FACES):
            before = self.held
            residual = self._project_gradient()
            enough = share * residual if enough is None else enough
            if residual <= enough or self._is_unbounded:
                break
            settled = not may_change or np.array_equal(before, self.held)
            self._minimize_on_face(
                enough / 2 if settled else max(enough / 2, ROUGH_RESIDUAL * residual)
            )
            if self._is_unbounded or self._products >= MAX_PRODUCTS or not may_change:
                break
        multipliers = self._on_face(self.gradient, self.held)[1]
        push = (self.gradient - multipliers @ feasible.jacobian) * self.held[: self._size]
        duals = np.concatenate([push, multipliers])
        values = np.concatenate([self.step, feasible.jacobian @ self.step])
        sides = np.where(values - feasible.lower < feasible.upper - values, 1.0, -1.0)
        return Solution(
            self.step, duals * ((feasible.lower == feasible.upper) | (duals * sides > 0))
        )

    def _project_gradient(self) -> float:
        """Takes a step of projected steepest descent, and returns that gradient's norm."""
        while True:
            length, push = self._length, self._length * self.gradient
            reach = OUT_OF_REACH * (largest(push) + largest(self.step))
            trial, pulls = self._feasible.project(
                self.step - push, length * self.multipliers, reach
            )
            move = trial - self.step
            product, square = self._times(move), float(move @ move)
            curvature = float(move @ product) / (square or 1.0)
            if curvature > 0:
                self._length = min(1 / curvature, 1e3 * length)
            if not length * curvature > 1.9:  # the model falls by a twentieth of the slope
                break
        self.step, self.gradient, self.multipliers = trial, self.gradient + product, pulls / length
        self.held = self._feasible.held(trial, pulls)
        return float(np.sqrt(square)) / length

    def _minimize_on_face(self, enough: float) -> None:
        """Moves to a lower point of the present face, on which more rows may be held."""
        face = self._feasible.face(self.step, self.held)
        slope, self.multipliers = self._on_face(self.gradient, self.held)
        trial, product, held, first = self.step, np.zeros(self._size), self.held, None
        for repairs in range(MAX_REPAIRS + 1):
            move, change = self._conjugate_gradients(self.gradient + product, held, enough)
            first = move if first is None else first
            target = trial + move
            trial, held = self._nearest(face.face(trial, held), target)
            is_inside = np.array_equal(trial, target)
            product = product + change if is_inside else self._times(trial - self.step)
            if self._accept(trial, product, held, slope):
                return
            if is_inside or self._is_unbounded or repairs == MAX_REPAIRS:
                break
        for share in 0.25 ** np.arange(1, 8):
            trial, held = self._nearest(face, self.step + share * first)
            if self._accept(trial, self._times(trial - self.step), held, slope):
                return

    def _nearest(self, face: Polyhedron, target: Array) -> tuple[Array, Mask]:
        reach = OUT_OF_REACH * largest(target - self.step)
        trial, pulls = face.project(target, np.zeros(self.multipliers.size), reach)
        if largest(trial - target) <= 1e-12 * largest(target):  # only round-off has been removed
            trial = np.clip(target, face.lower[: self._size], face.upper[: self._size])
        return trial, face.held(trial, pulls)

    def _accept(self, trial: Array, product: Array, held: Mask, slope: Array) -> bool:
        is_lower = (trial - self.step) @ (slope + product / 2) <= 0
        if is_lower:
            self.step, self.gradient, self.held = trial, self.gradient + product, held
        return bool(is_lower)

    def _conjugate_gradients(
        self, gradient: Array, held: Mask, enough: float
    ) -> tuple[Array, Array]:
        """A move that keeps the ``held`` rows and lowers the model, and the Hessian times it."""
        free, count = ~held[: self._size], int(held[self._size :].sum())
        rows = self._feasible.jacobian[held[self._size :]][:, free]
        orthogonal = SaddlePoint(np.ones(rows.shape[1]), rows)
        precondition: Callable[[Array], Array] | None = None

        def along_rows(vector: Array) -> Array:
            return orthogonal.solve(vector, np.zeros(count))[0] if count else vector

        move, change, direction = (np.zeros(self._size) for _ in range(3))
        residual, square = along_rows(along_rows(gradient[free])), np.inf
        while np.linalg.norm(residual) > enough and self._products < MAX_PRODUCTS:
            precondition = precondition or self._preconditioner.on(free, rows)
            downhill = -along_rows(precondition(residual))
            if not downhill @ residual < 0:  # the preconditioner is indefinite
                precondition, downhill, square = np.copy, -residual, np.inf
            square, before = -float(downhill @ residual), square
            direction[free] = downhill + square / before * direction[free]
            product = self._times(direction)
            curvature = float(direction @ product)
            self._is_unbounded = curvature <= 1e-12 * square * largest(direction) / self._radius
            length = self._radius / largest(direction) if self._is_unbounded else square / curvature
            move, change = move + length * direction, change + length * product
            if self._is_unbounded:
                break
            residual = along_rows(residual + length * product[free])
        return move, change

    def _on_face(self, gradient: Array, held: Mask) -> tuple[Array, Array]:
        """The part of ``gradient`` that the ``held`` rows leave, and those rows' multipliers."""
        free, active = ~held[: self._size], held[self._size :]
        if not active.any():
            return gradient * free, np.zeros(active.size)
        system = SaddlePoint(np.ones(free.sum()), self._feasible.jacobian[active][:, free])
        left, multipliers = np.zeros(self._size), np.zeros(active.size)
        for vector in (gradient, left):  # the second pass removes the regularisation's trace
            left[free], negated = system.solve(vector[free], np.zeros(active.sum()))
            multipliers[active] -= negated
        return left, multipliers

    def _times(self, vector: Array) -> Array:
        check_time()
        self._products += 1
        return self._hessian @ vector
