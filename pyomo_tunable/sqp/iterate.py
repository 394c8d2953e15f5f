"""One SQP iteration on any model, and the state that carries from one to the next."""

import dataclasses
from collections import deque
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array, Mask
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.scaling import Scales, Scaling
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.optimality import Residuals, local_sizes, measure, violations
from pyomo_tunable.sqp.search.cuts import Cuts, cut_step, up_to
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
# After a search got lost: the share of its violations that is allowed, and the factor on weights.
FUNNEL, STEEPER = 0.5, 30.0
TRAIL = 40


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
        adjustments: Change the linearisation.
        pieces: Gives further tangents of the constraints.
        cuts: Gives further rows that the step has to keep.
        restore: Replaces the step.
        reweigh: Replaces the merit function's weights.
        first_arc: Bends the line search from its first trial on.
        bend: Bends it after a trial was rejected.
    """

    adjustments: Sequence[Callable[[Linearization], Linearization]] = ()
    pieces: Callable[..., Cuts | None] = nothing
    cuts: Callable[[Linearization], Cuts | None] = nothing
    restore: Callable[..., tuple[Step | None, Merit] | None] = nothing
    reweigh: Callable[..., Merit | None] = nothing
    first_arc: Callable[[LineSearch, Curvature], Array | None] = nothing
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

    Attributes:
        funnel: The most that each constraint may be violated by.
        trail: The latest points that steps have left, with their derivatives.
        latest_hessian: That of the latest step, in the problem's units, if it was a dense matrix.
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
        self.trail: deque[Point] = deque()
        self.latest_hessian: Array | None = None
        self.funnel: Array | float = np.inf
        self._neck = np.full(problem.constraint_lower.size, np.inf)
        self._steepness = 1.0
        self._problem = problem
        self._history = history
        self._rules = rules
        self._curvature = Curvature(problem)
        self._duals = np.zeros(problem.start.size + problem.constraint_lower.size)
        if problem.duals is not None:
            self._duals = problem.duals.copy()
        self._radius = Radius()
        self._rejected: Point | None = None
        self._is_scaled = self._was_elastic = self._was_feasible = False

    def assess(self, point: Point, duals: Array | None = None) -> Iterate:
        """Tests ``point``, with the best of ``duals``, the last step's, and fitted multipliers."""
        scales = self.scaling.revise(point)
        linear = self.linearize(point, scales.variables)
        fitted, last = _multiplier_estimates(linear, self._duals if duals is None else duals)
        residuals, duals = measure(point, fitted, scales, self.settings), fitted
        # With redundant rows the fitted ones can have the wrong signs.
        if not np.array_equal(fitted, last):
            other = measure(point, last, scales, self.settings)
            if other.stationarity < residuals.stationarity / 2:
                residuals, duals = other, last
        return Iterate(**vars(residuals), point=point, scales=scales, linear=linear, duals=duals)

    def linearize(self, point: Point, sizes: Array) -> Linearization:
        """The subproblem's data at ``point``, in these sizes."""
        linear = Linearization(point, sizes)
        for adjust in self._rules.adjustments:
            linear = adjust(linear)
        return linear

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
        self._rejected = move.rejected
        self._radius = self._radius.after(move.alpha * search.step.length, move.overshot)

    def learn(self, old: Point, new: Point) -> None:
        """Learns curvature from two points of one model."""
        self._curvature.learn(old, new, self.scaling.sizes)
        self.trail.append(old)
        if len(self.trail) > (TRAIL if old.model.is_small else 1):
            self.trail.popleft()

    def narrow_funnel(self, lost: Iterate) -> None:
        """Keeps all later iterates far less infeasible than one at which the search got lost."""
        missed = violations(lost.point)
        is_missed = missed > lost.wanted_violations
        self._neck[is_missed] = np.minimum(self._neck, FUNNEL * missed)[is_missed]
        self.steepen_merit()

    def steepen_merit(self) -> None:
        """Makes all later weights steeper than they would be."""
        self._steepness *= STEEPER

    def forget_far_sizes(self, x: Array) -> None:
        """Sizes everything anew, if some variable has come a long way down to ``x``."""
        sizes = local_sizes(self._problem, x, self.scaling.sizes)
        if (is_stale := sizes < self.scaling.sizes).any():
            self.scaling.forget(np.where(is_stale, sizes, x))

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
        self.latest_hessian = hessian if isinstance(hessian, np.ndarray) else None
        return linear.scale_hessian(hessian), exact and not point.model.has_estimates

    def _search(self, iterate: Iterate, reach: float, as_matrix: bool) -> LineSearch | None:
        linear, rules, radius = iterate.linear, self._rules, self._radius
        if iterate.point.model.has_estimates:
            radius = Radius(min(reach, LARGEST_RADIUS), radius.has_overshot)
        hessian, exact = self.hessian(iterate, as_matrix)

        def solve(linear: Linearization, duals: Array) -> Step | None:
            return sqp_step(linear, hessian, exact, duals, radius.length)

        step = solve(linear, duals := linear.scale_duals(iterate.duals))
        is_cut, rejected, self._rejected = False, self._rejected, None
        if step is not None and isinstance(hessian, np.ndarray):
            if (cuts := rules.pieces(linear, self.trail, rejected)) and cuts.forbid(step):
                step = cut_step(solve, linear, duals, cuts) or step
            if (cuts := rules.cuts(linear)) and cuts.forbid(step):
                step, is_cut = cut_step(solve, linear, duals, cuts) or up_to(step, cuts), True
        if not self._is_scaled:
            self.merit = Merit.scaled_at(linear, self.settings.initial_penalty * linear.unit)
        if (restored := rules.restore(iterate, step, hessian, self.merit, radius)) is not None:
            step, self.merit = restored
        elif step is not None:
            self.merit = self._updated_merit(iterate, step)
        if step is None:
            return None
        self._duals, self._was_elastic = step.duals, step.attainable is not None
        is_first, self._is_scaled = not self._was_feasible, True
        self._was_feasible |= iterate.feasible
        search_rules = SearchRules(
            armijo=self.settings.armijo,
            first_arc=lambda search: rules.first_arc(search, self._curvature),
            bend=rules.bend,
            trusts_parabola=iterate.settled or (iterate.feasible and is_first),
            is_newton=exact,
            is_cut=is_cut,
        )
        merit = self.merit
        if (is_freed := freed_rows(linear)).any():  # what they show is their models' error
            merit = dataclasses.replace(merit, weights=np.where(is_freed, 1e-300, merit.weights))
        # An elastic step trades one violation for another, which the funnel would forbid.
        widths = self._neck if self._was_elastic else np.minimum(self.funnel, self._neck)
        funnel = np.maximum(widths, violations(iterate.point))
        merit = dataclasses.replace(merit, funnel=funnel)
        return LineSearch(linear, step, merit, hessian, search_rules)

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


def freed_rows(linear: Linearization) -> Mask:
    """The constraints that a linearisation leaves out, as others imply them."""
    problem, size = linear.point.model.problem, linear.size
    has_limit = np.isfinite(problem.constraint_lower) | np.isfinite(problem.constraint_upper)
    return has_limit & np.isinf(linear.lower[size:]) & np.isinf(linear.upper[size:])


def _multiplier_estimates(linear: Linearization, last: Array) -> list[Array]:
    """Least-squares multipliers on the active set of ``last``, and ``last`` itself."""
    point, size = linear.point, linear.size
    on_lower, on_upper = linear.lower[:size] == 0, linear.upper[:size] == 0
    last = np.append(last[:size], last[size:] * ~freed_rows(linear))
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
