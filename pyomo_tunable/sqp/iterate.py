"""One SQP iteration on any model, and the state that carries from one to the next."""

import dataclasses
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling import Scales, Scaling
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.optimality import Residuals, measure
from pyomo_tunable.sqp.search.line_search import LineSearch, Move, SearchRules
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.step.active_set import ActiveSet
from pyomo_tunable.sqp.step.curvature import Curvature
from pyomo_tunable.sqp.step.direction import Step, sqp_step
from pyomo_tunable.sqp.step.kkt import Projector
from pyomo_tunable.sqp.step.subproblem import Linearization

# Up to this outer iteration, a safeguard may change the merit function's weights. From then on it
# is the paper's: its weights stay, and its penalty only grows.
REWEIGHING_ITERATIONS = 200
SMALLEST_RADIUS, LARGEST_RADIUS = 1e-8, 1e3


@dataclass(frozen=True)
class Radius:
    """The scaled length of steps that have worked. It damps a Hessian where that is flat."""

    length: float = 1.0
    has_overshot: bool = False

    def after(self, taken: float, overshot: bool) -> "Radius":
        """The radius after a move of this length."""
        length = max(taken, self.length / 10) if overshot else max(2 * taken, self.length)
        return Radius(
            min(max(length, SMALLEST_RADIUS), LARGEST_RADIUS), self.has_overshot or overshot
        )


def nothing(*_: Any) -> None:
    """What a place does that no safeguard fills."""


@dataclass(frozen=True)
class StepRules:
    """The places in one SQP iteration at which a safeguard can act. The paper does nothing there.

    Attributes:
        adjust: Changes the linearisation.
        restore: Replaces the step.
        reweigh: Replaces the merit function's weights.
        longest_trial: Shortens the line search's first trial.
        bend: Bends the line search.
    """

    adjust: Callable[..., Linearization | None] = nothing
    restore: Callable[..., tuple[Step | None, Merit] | None] = nothing
    reweigh: Callable[..., Merit | None] = nothing
    longest_trial: Callable[..., float | None] = nothing
    bend: Callable[..., Any] = nothing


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
        self,
        problem: Problem,
        settings: Settings,
        scaling: Scaling,
        history: Sized,
        rules: StepRules,
    ) -> None:
        self.settings = settings
        self.scaling = scaling
        self.merit = Merit(settings.initial_penalty, np.ones(problem.constraint_lower.size))
        self.latest_move: tuple[Point, Point] | None = None
        self.strongest_pulls = np.zeros(problem.start.size)
        self._steepness = 1.0
        self._history = history
        self._rules = rules
        self._curvature = Curvature(problem)
        self._duals = np.zeros(problem.start.size + problem.constraint_lower.size)
        if problem.duals is not None:
            self._duals = problem.duals.copy()
        self._radius = Radius()
        self._is_scaled = self._was_elastic = False

    def assess(self, point: Point, duals: Array | None = None) -> Iterate:
        """Tests ``point``, with the best of ``duals``, the last step's, and fitted multipliers."""
        scales = self.scaling.revise(point)
        linear = Linearization(point, scales.variables)
        linear = self._rules.adjust(linear) or linear
        fitted, last = _multiplier_estimates(linear, self._duals if duals is None else duals)
        residuals, duals = measure(point, fitted, scales, self.settings), fitted
        # With redundant rows the fitted ones can have the wrong signs.
        if not np.array_equal(fitted, last):
            other = measure(point, last, scales, self.settings)
            if other.stationarity < residuals.stationarity / 2:
                residuals, duals = other, last
        return Iterate(**vars(residuals), point=point, scales=scales, linear=linear, duals=duals)

    def direction(self, iterate: Iterate, reach: float = np.inf) -> LineSearch | None:
        """Computes the step, updates the penalty, and returns the search along the step.

        ``reach`` is the length beyond which the caller will not go.
        """
        try:
            return self._search(iterate, reach, as_matrix=False)
        except EvaluationError:  # in a product with a Hessian that is an operator
            return self._search(iterate, reach, as_matrix=True)
        except np.linalg.LinAlgError:  # an overflow in the subproblem
            return None

    def undamped(self, iterate: Iterate) -> LineSearch | None:
        """The search with a radius of at least one size, which holds from now on."""
        self._radius = dataclasses.replace(self._radius, length=max(self._radius.length, 1.0))
        return self.direction(iterate, 1.0)

    def accept(self, search: LineSearch, move: Move) -> None:
        """Learns curvature and radius from a move."""
        self.learn(search.origin, move.point)
        pulls = np.abs(search.step.duals[search.linear.size :]) @ abs(
            search.origin.derivatives.jacobian
        )
        self.strongest_pulls = np.maximum(self.strongest_pulls, pulls)
        self.latest_move = search.origin, move.point
        self._radius = self._radius.after(move.alpha * search.step.length, move.overshot)

    def learn(self, old: Point, new: Point) -> None:
        """Learns curvature from two points of one model."""
        self._curvature.learn(old, new, self.scaling.sizes)

    def steepen_merit(self, factor: float) -> None:
        """Makes all later weights this much steeper than they would be."""
        self._steepness *= factor

    def restart(self, duals: Array | None = None) -> None:
        """Forgets the curvature, the radius and the multipliers, for these ``duals`` if given."""
        self._curvature.forget()
        self._duals = np.zeros(self._duals.size) if duals is None else duals
        self._radius = Radius(has_overshot=self._radius.has_overshot)
        self._was_elastic = False

    def hessian(self, iterate: Iterate, as_matrix: bool) -> tuple[Any, bool]:
        """The scaled Hessian of the Lagrangian, and whether it is free of quasi-Newton parts."""
        multipliers = iterate.multipliers
        if self._was_elastic and not iterate.feasible:
            multipliers = self._duals[iterate.linear.size :]
        point, linear = iterate.point, iterate.linear
        hessian, exact = self._curvature.hessian(point, multipliers, linear.sizes, as_matrix)
        return linear.scale_hessian(hessian), exact and not has_estimates(point)

    def _search(self, iterate: Iterate, reach: float, as_matrix: bool) -> LineSearch | None:
        linear, rules, radius = iterate.linear, self._rules, self._radius
        if has_estimates(iterate.point):
            radius = Radius(min(reach, LARGEST_RADIUS), radius.has_overshot)
        hessian, exact = self.hessian(iterate, as_matrix)
        step = sqp_step(linear, hessian, exact, linear.scale_duals(iterate.duals), radius.length)
        if not self._is_scaled:
            self.merit = Merit.scaled_at(linear, self.settings.initial_penalty * linear.unit)
        if (restored := rules.restore(iterate, step, hessian, self.merit, radius)) is not None:
            step, self.merit = restored
        elif step is not None:
            self.merit = self._updated_merit(iterate, step)
        if step is None:
            return None
        self._duals, self._was_elastic = step.duals, step.attainable is not None
        is_first, self._is_scaled = not self._is_scaled, True
        search_rules = SearchRules(
            armijo=self.settings.armijo,
            longest=rules.longest_trial(radius, exact) or np.inf,
            bend=rules.bend,
            trusts_parabola=iterate.settled or (iterate.feasible and is_first),
            is_newton=exact,
        )
        return LineSearch(linear, step, self.merit, hessian, search_rules)

    def _updated_merit(self, iterate: Iterate, step: Step) -> Merit:
        """The paper's (rho)."""
        point, merit = iterate.point, self.merit
        if len(self._history) <= REWEIGHING_ITERATIONS:
            last = merit if self._is_scaled else None
            merit = (
                self._rules.reweigh(last, iterate, step, self.settings, self._steepness) or merit
            )
        merit = merit.covering(step.duals[iterate.linear.size :], self.settings.penalty_margin)
        # A Hessian that is definite only along the constraints may ask for more.
        reduction = merit.reduction(point, step.direction)
        rise = float(point.derivatives.gradient @ step.direction)
        if 0 < reduction < rise / (0.9 * merit.penalty) and merit.round_off(point) < reduction:
            return dataclasses.replace(merit, penalty=2 * rise / reduction)
        return merit


def has_estimates(point: Point) -> bool:
    """Whether some of the point's derivatives come from a model fitted to values."""
    return any(getattr(source, "is_estimate", False) for source in point.model.sources)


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
