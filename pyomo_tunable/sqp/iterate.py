"""One SQP iteration on any model, and the state that carries from one to the next."""

import dataclasses
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.optimality import is_feasible, kkt_residual, violation
from pyomo_tunable.sqp.search.elastic import elastic_step
from pyomo_tunable.sqp.search.line_search import LineSearch, Move
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.curvature import Curvature
from pyomo_tunable.sqp.step.direction import Step, sqp_step
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.step.subproblem import Linearization

# Up to this outer iteration, a merit function that has become needlessly steep is scaled anew.
# From then on it is the paper's: its weights stay, and its penalty only grows.
RESCALING_ITERATIONS = 200
NEEDLESSLY_STEEP = 10.0
# A solution also has scaled residuals below this multiple of tol, whatever the model's units.
RELATIVE_TOLERANCE = 100.0
# The radius is the length, relative to the variables' sizes, of steps that have worked.
FIRST_RADIUS, SMALLEST_RADIUS, LARGEST_RADIUS = 1.0, 1e-8, 1e3
# The longest first trial, in radii: with a quasi-Newton matrix that has overshot, and otherwise.
WARY_TRIAL, BOLD_TRIAL = 3.0, 1e3
# A linearisation that needs a step of more radii than this to reach feasibility is given up.
WARY_REACH, BOLD_REACH = 1e2, 1e4


@dataclass(frozen=True)
class Iterate:
    """A point with its best multipliers and its distance from a solution.

    It is ``settled`` when it meets the tolerances, and ``converged`` when it also does so relative
    to the problem's scale, so that a model in tiny units is not solved by its starting point.
    """

    point: Point
    linear: Linearization
    duals: Array
    residual: float
    relative_residual: float
    violation: float
    feasible: bool
    settled: bool
    converged: bool

    @property
    def multipliers(self) -> Array:
        """The constraints' multipliers."""
        return self.duals[self.linear.size :]

    @property
    def distance(self) -> float:
        """The larger of the KKT residual and the violation."""
        return max(self.residual, self.violation)


class Stepper:
    """The multipliers, merit function, curvature and step radius of a solve.

    ``steepest`` is the largest scaled gradient seen: the objective's natural unit.
    ``may_rescale`` allows a merit function that has become needlessly steep to be scaled anew.
    """

    def __init__(self, problem: Problem, settings: Settings, history: Sized) -> None:
        self.settings = settings
        self.merit = Merit(settings.initial_penalty, np.ones(problem.constraint_lower.size))
        self.steepest = 0.0
        self.may_rescale = True
        self._history = history
        self._sizes = problem.typical_sizes()
        self._curvature = Curvature(problem)
        self._duals = np.zeros(problem.start.size + problem.constraint_lower.size)
        self._radius = FIRST_RADIUS
        self._is_scaled = self._has_overshot = self._was_elastic = False

    def assess(self, point: Point) -> Iterate:
        """Estimates the multipliers at ``point``, and tests it."""
        linear = Linearization(point, np.maximum(self._sizes, np.abs(point.x)))
        self.steepest = max(self.steepest, linear.gradient_norm)
        duals, residual = _best_duals(linear, self._duals)
        unbalanced = largest(linear.residual(linear.scale_duals(duals))) * linear.unit
        relative, tol = unbalanced / (self.steepest or 1.0), self.settings.tol
        feasible = is_feasible(point, self.settings.constr_viol_tol)
        settled = feasible and residual <= tol
        converged = settled and max(relative, linear.violation) <= RELATIVE_TOLERANCE * tol
        return Iterate(
            point, linear, duals, residual, relative, violation(point), feasible, settled, converged
        )

    def direction(self, iterate: Iterate) -> LineSearch | None:
        """Computes the step, updates the penalty, and returns the search along the step."""
        try:
            return self._search(iterate, as_matrix=False)
        except EvaluationError:  # in a product with a Hessian that is an operator
            return self._search(iterate, as_matrix=True)
        except np.linalg.LinAlgError:  # an overflow in the subproblem
            return None

    def accept(self, search: LineSearch, move: Move) -> None:
        """Learns curvature and radius from a move."""
        self._curvature.learn(search.origin, move.point, self._sizes)
        taken = move.alpha * search.step.length
        self._has_overshot |= move.overshot
        radius = max(taken, self._radius / 10) if move.overshot else max(2 * taken, self._radius)
        self._radius = min(max(radius, SMALLEST_RADIUS), LARGEST_RADIUS)

    def restart(self) -> None:
        """Forgets the curvature, the radius and the multipliers, in case they mislead."""
        self._curvature.forget()
        self._duals = np.zeros(self._duals.size)
        self._radius = FIRST_RADIUS
        self._was_elastic = False

    def hessian(self, iterate: Iterate, as_matrix: bool) -> tuple[Any, bool]:
        """The scaled Hessian of the Lagrangian, and whether it is free of quasi-Newton parts."""
        multipliers = iterate.multipliers
        if self._was_elastic and not iterate.feasible:
            multipliers = self._duals[iterate.linear.size :]
        elif self._is_scaled:
            # Near a degenerate point, least squares can return multipliers that mean nothing.
            multipliers = np.clip(multipliers, -10 * self.merit.prices, 10 * self.merit.prices)
        hessian, exact = self._curvature.hessian(iterate.point, multipliers, self._sizes, as_matrix)
        return iterate.linear.scale_hessian(hessian), exact

    def _search(self, iterate: Iterate, as_matrix: bool) -> LineSearch | None:
        linear, radius, wary = iterate.linear, self._radius, self._has_overshot
        hessian, exact = self.hessian(iterate, as_matrix)
        step = sqp_step(linear, hessian, exact, linear.scale_duals(iterate.duals), radius)
        reach = radius * (WARY_REACH if wary else BOLD_REACH)
        if step is not None and (iterate.feasible or step.length <= reach):
            self._update_penalty(linear, step)
        elif isinstance(hessian, LinearOperator):
            return self._search(iterate, as_matrix=True)
        else:
            if not self._is_scaled:
                self.merit = Merit.scaled_at(linear, self.settings.initial_penalty * linear.unit)
            found = elastic_step(linear, hessian, self.merit, radius)
            if found is None:
                return None
            step, self.merit = found
        self._duals, self._was_elastic = step.duals, step.attainable is not None
        self._is_scaled = True
        longest = radius * (WARY_TRIAL if wary and not exact else BOLD_TRIAL)
        return LineSearch(linear, step, self.merit, self.settings.armijo, longest)

    def _update_penalty(self, linear: Linearization, step: Step) -> None:
        settings, point, multipliers = self.settings, linear.point, step.duals[linear.size :]
        least = settings.initial_penalty * max(linear.unit, 1e-6 * self.steepest)
        fresh = Merit.scaled_at(linear, least / (NEEDLESSLY_STEEP if self._is_scaled else 1))
        fresh = dataclasses.replace(fresh, weights=np.maximum(fresh.weights, 2 * abs(multipliers)))
        self.merit = self.merit.covering(multipliers, settings.penalty_margin)
        if not self._is_scaled or (
            self.may_rescale
            and len(self._history) <= RESCALING_ITERATIONS
            and largest(self.merit.prices / fresh.prices) > NEEDLESSLY_STEEP
        ):
            self.merit = fresh.covering(multipliers, settings.penalty_margin)
        # A Hessian that is definite only along the constraints may ask for more.
        reduction = self.merit.reduction(point, step.direction)
        rise = float(point.derivatives.gradient @ step.direction)
        if self.merit.round_off(point) < reduction < rise / (0.9 * self.merit.penalty):
            self.merit = dataclasses.replace(self.merit, penalty=2 * rise / reduction)


def _best_duals(linear: Linearization, last: Array) -> tuple[Array, float]:
    """Least-squares multipliers on the active set of ``last``, and their KKT residual.

    With redundant rows those can have the wrong signs, so ``last`` itself is kept if much better.
    """
    point, size = linear.point, linear.size
    on_lower, on_upper = linear.lower[:size] == 0, linear.upper[:size] == 0
    sides = last.copy()
    if not sides.any():
        sides[:size] = on_lower * 1.0 - on_upper
    active = ActiveSet(linear, sides)
    fitted = active.with_right_signs(Projector(active).least_squares(linear.gradient))
    rated = []
    for duals in (linear.unscale_duals(fitted), last.copy()):
        # A variable on its bound takes up whatever pushes it outwards.
        push = point.derivatives.gradient - duals[size:] @ point.derivatives.jacobian
        held = (on_lower & (push > 0)) | (on_upper & (push < 0))
        duals[:size] = np.where(on_lower | on_upper, push * held, duals[:size])
        rated.append((duals, kkt_residual(point, duals[size:], duals[:size])))
    return rated[1] if rated[1][1] < rated[0][1] / 2 else rated[0]
