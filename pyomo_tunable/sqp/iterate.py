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
from pyomo_tunable.scaling import Scales, Scaling
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.optimality import Residuals, constraint_noise, measure, violations
from pyomo_tunable.sqp.search.elastic import elastic_step
from pyomo_tunable.sqp.search.line_search import LineSearch, Move
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.search.relaxed import relaxed_step
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.curvature import Curvature
from pyomo_tunable.sqp.step.direction import Step, sqp_step
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.step.subproblem import Linearization

# Up to this outer iteration, a merit function that has become needlessly steep is scaled anew.
# From then on it is the paper's: its weights stay, and its penalty only grows.
RESCALING_ITERATIONS = 200
NEEDLESSLY_STEEP = 10.0
# The radius is the length, relative to the variables' sizes, of steps that have worked.
FIRST_RADIUS, SMALLEST_RADIUS, LARGEST_RADIUS = 1.0, 1e-8, 1e3
# The longest first trial, in radii: with a quasi-Newton matrix that has overshot, and otherwise.
WARY_TRIAL, BOLD_TRIAL = 3.0, 1e3
# A linearisation that needs a step of more radii than this to reach feasibility is given up.
WARY_REACH, BOLD_REACH = 1e2, 1e4


@dataclass(frozen=True)
class Iterate(Residuals):
    """A point with its scales, its best multipliers and its distance from a solution."""

    point: Point
    scales: Scales
    linear: Linearization
    duals: Array

    @property
    def multipliers(self) -> Array:
        """The constraints' multipliers."""
        return self.duals[self.linear.size :]


class Stepper:
    """The multipliers, merit function, curvature and step radius of a solve.

    ``strongest_pulls`` holds the most that the constraints have added to each variable's slope.
    """

    def __init__(
        self, problem: Problem, settings: Settings, scaling: Scaling, history: Sized
    ) -> None:
        self.settings = settings
        self.scaling = scaling
        self.merit = Merit(settings.initial_penalty, np.ones(problem.constraint_lower.size))
        self.latest_move: tuple[Point, Point] | None = None
        self.strongest_pulls = np.zeros(problem.start.size)
        self._may_rescale = True
        self._history = history
        self._curvature = Curvature(problem)
        self._duals = np.zeros(problem.start.size + problem.constraint_lower.size)
        self._radius = FIRST_RADIUS
        self._is_scaled = self._has_overshot = self._was_elastic = False

    def assess(self, point: Point, duals: Array | None = None) -> Iterate:
        """Tests ``point``, with the best of ``duals``, the last step's, and fitted multipliers."""
        scales = self.scaling.revise(point)
        linear = _clear_of_noise(Linearization(point, scales.variables))
        rated = [
            (measure(point, candidate, scales, self.settings), candidate)
            for candidate in _multiplier_estimates(linear, self._duals if duals is None else duals)
        ]
        # With redundant rows the fitted ones can have the wrong signs.
        residuals, duals = rated[rated[1][0].stationarity < rated[0][0].stationarity / 2]
        return Iterate(**vars(residuals), point=point, scales=scales, linear=linear, duals=duals)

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
        self.learn(search.origin, move.point)
        pulls = np.abs(search.step.duals[search.linear.size :]) @ abs(
            search.origin.derivatives.jacobian
        )
        self.strongest_pulls = np.maximum(self.strongest_pulls, pulls)
        self.latest_move = search.origin, move.point
        taken = move.alpha * search.step.length
        self._has_overshot |= move.overshot
        radius = max(taken, self._radius / 10) if move.overshot else max(2 * taken, self._radius)
        self._radius = min(max(radius, SMALLEST_RADIUS), LARGEST_RADIUS)

    def learn(self, old: Point, new: Point) -> None:
        """Learns curvature from two points of one model."""
        self._curvature.learn(old, new, self.scaling.sizes)

    def keep_merit_steep(self) -> bool:
        """Stops the merit function from being scaled anew. False if that is no news."""
        was_allowed, self._may_rescale = self._may_rescale, False
        return was_allowed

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
        hessian, exact = self._curvature.hessian(
            iterate.point, multipliers, iterate.linear.sizes, as_matrix
        )
        return iterate.linear.scale_hessian(hessian), exact

    def _search(self, iterate: Iterate, as_matrix: bool) -> LineSearch | None:
        linear, radius, wary = iterate.linear, self._radius, self._has_overshot
        hessian, exact = self.hessian(iterate, as_matrix)
        step = sqp_step(linear, hessian, exact, linear.scale_duals(iterate.duals), radius)
        reach = radius * (WARY_REACH if wary else BOLD_REACH)
        if step is not None and (iterate.feasible or step.length <= reach):
            self._update_penalty(iterate, step)
        else:
            if not self._is_scaled:
                self.merit = Merit.scaled_at(linear, self.settings.initial_penalty * linear.unit)
            restore = relaxed_step if isinstance(hessian, LinearOperator) else elastic_step
            found = restore(linear, hessian, self.merit, radius)
            if found is None:
                return None
            step, self.merit = found
        self._duals, self._was_elastic = step.duals, step.attainable is not None
        is_first, self._is_scaled = not self._is_scaled, True
        longest = radius * (WARY_TRIAL if wary and not exact else BOLD_TRIAL)
        return LineSearch(
            linear,
            step,
            self.merit,
            self.settings.armijo,
            longest,
            iterate.settled or (iterate.feasible and is_first),
            exact,
        )

    def _update_penalty(self, iterate: Iterate, step: Step) -> None:
        linear = iterate.linear
        settings, point, multipliers = self.settings, linear.point, step.duals[linear.size :]
        least = settings.initial_penalty * max(linear.unit, 1e-6 * iterate.scales.objective)
        fresh = Merit.scaled_at(linear, least / (NEEDLESSLY_STEEP if self._is_scaled else 1))
        fresh = dataclasses.replace(fresh, weights=np.maximum(fresh.weights, 2 * abs(multipliers)))
        self.merit = self.merit.covering(multipliers, settings.penalty_margin)
        if not self._is_scaled or (
            self._may_rescale
            and len(self._history) <= RESCALING_ITERATIONS
            and largest(self.merit.prices / fresh.prices) > NEEDLESSLY_STEEP
        ):
            self.merit = fresh.covering(multipliers, settings.penalty_margin)
        # A Hessian that is definite only along the constraints may ask for more.
        reduction = self.merit.reduction(point, step.direction)
        rise = float(point.derivatives.gradient @ step.direction)
        if self.merit.round_off(point) < reduction < rise / (0.9 * self.merit.penalty):
            self.merit = dataclasses.replace(self.merit, penalty=2 * rise / reduction)


def _clear_of_noise(linear: Linearization) -> Linearization:
    """Mends an inequality that is violated within its noise by steps of a third of that noise.

    A shorter step may never change the reading, and a longer one gives up more of the objective.
    """
    size, noise = linear.size, constraint_noise(linear.point)
    if not noise.any():
        return linear
    missed = violations(linear.point)
    sides = (linear.upper[size:] < 0) * 1.0 - (linear.lower[size:] > 0)
    return linear.shifted(
        (noise / 3 - missed) * sides * (missed <= noise) * ~linear.is_equality[size:]
    )


def _multiplier_estimates(linear: Linearization, last: Array) -> list[Array]:
    """Least-squares multipliers on the active set of ``last``, and ``last`` itself."""
    point, size = linear.point, linear.size
    on_lower, on_upper = linear.lower[:size] == 0, linear.upper[:size] == 0
    sides = last.copy()
    if not sides.any():
        sides[:size] = on_lower * 1.0 - on_upper
    active = ActiveSet(linear, sides)
    fitted = active.with_right_signs(Projector(active).least_squares(linear.gradient))
    estimates = [linear.unscale_duals(fitted), last.copy()]
    for duals in estimates:
        # A variable on its bound takes up whatever pushes it outwards.
        push = point.derivatives.gradient - duals[size:] @ point.derivatives.jacobian
        held = (on_lower & (push > 0)) | (on_upper & (push < 0))
        duals[:size] = np.where(on_lower | on_upper, push * held, duals[:size])
    return estimates
