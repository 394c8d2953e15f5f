"""The paper's conditions on a model's error, and the tolerances that they ask of the next one."""

from collections.abc import Callable

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.scaling.equilibration import reciprocal
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.accuracy.block_models import BlockModel, Tolerances
from pyomo_tunable.sqp.accuracy.models import surrogates_of
from pyomo_tunable.sqp.accuracy.rules import ModelRules
from pyomo_tunable.sqp.iterate import Iterate
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.search.merit import Merit

# The range within which an error bound's unknown constant is estimated.
SMALLEST_CONSTANT, LARGEST_CONSTANT = 1e-12, 1e12
# A tolerance is this share of what is needed, and a refinement tightens it by at least as much.
SAFETY = 0.1
LARGEST_OVERRUN = 1e4
# The share of a constraint's tolerance that is left to a model's error.
FINAL_SHARE = 0.5


def per_output(point: Point, read: Callable[[BlockModel], Array]) -> Array:
    """One number for each output of the model."""
    numbers = np.zeros(point.outputs.size)
    for source, rows in surrogates_of(point.model):
        numbers[rows] = read(source)
    return numbers


def center_errors(point: Point) -> Array:
    """The outputs' error bounds where the model was built."""
    return per_output(point, lambda source: source.center_error)


def total_errors(point: Point) -> Array:
    """The same, with the errors that cancel in a step."""
    return per_output(point, lambda source: source.center_error + source.bias)


def slope_errors(point: Point) -> Array:
    """The error there in each output's change over one size of the inputs."""
    return per_output(point, lambda s: s.center_jacobian_error * s.input_sizes() + s.slope_bias)


def error_growth(point: Point) -> Array:
    """What the outputs' error bounds have gained between there and ``point``."""
    return per_output(point, lambda source: source.error_growth(point.x[source.box.block.inputs]))


def constraint_errors(point: Point, errors: Array) -> Array:
    """What errors in the outputs can do to each constraint's violation."""
    problem, values = point.model.problem, point.constraints
    slack = np.minimum(values - problem.constraint_lower, problem.constraint_upper - values)
    carried = abs(point.derivatives.constraints_by_output) @ errors
    return np.maximum(carried - np.maximum(slack, 0.0), 0.0)


def merit_error(point: Point, merit: Merit, errors: Array) -> float:
    """The paper's e_k(x; rho): errors in the outputs, carried into the merit function."""
    if not np.isfinite(errors).all():
        return np.inf
    if not errors.any():
        return 0.0
    objective = np.abs(point.derivatives.objective_by_output) @ errors
    return float(objective + merit.prices @ constraint_errors(point, errors))


def gradient_weights(iterate: Iterate, merit: Merit, margin: float) -> Array:
    """How much an error in each output's gradient adds to the Lagrangian's."""
    derivatives = iterate.point.derivatives
    multipliers = np.maximum(np.abs(iterate.multipliers), margin * merit.weights)
    return np.abs(derivatives.objective_by_output) + multipliers @ abs(
        derivatives.constraints_by_output
    )


class Accuracy:
    """Weighs errors against progress.

    The paper raises an error to the power omega, so that its unknown constant stops mattering in
    the limit. Here the error is first made a pure number, by ``unit``. Its growth with distance is
    multiplied by ``constant``, which is 1 unless a safeguard estimates it.
    """

    def __init__(self, settings: Settings, outputs: int, rules: ModelRules) -> None:
        self.rules = rules
        self.settings = settings
        self.constant = 1.0
        self.unit = 1.0
        self.forcing = settings.forcing
        loosest = np.full(outputs, settings.initial_tolerance)
        self._overrun = np.ones(outputs)
        self.tolerances = Tolerances(loosest, loosest)
        self._finest = np.zeros(outputs)

    def rescale(self, iterate: Iterate, decrease: float = 0.0) -> None:
        """Takes the unit of errors, and the errors that no longer matter, from an outer iterate."""
        self.unit = max(iterate.scales.objective, decrease) or 1.0
        self._finest = self._negligible_errors(iterate)

    def powered(self, error: float) -> float:
        """e ** omega, in the objective's units."""
        return self.unit * (error / self.unit) ** self.settings.omega

    def unpowered(self, bound: float) -> float:
        """The inverse of ``powered``."""
        return self.unit * (max(bound, 0.0) / self.unit) ** (1 / self.settings.omega)

    def error(self, point: Point, merit: Merit, growth: Array) -> float:
        """The estimate of e_k(x; rho) ** omega."""
        errors = center_errors(point)
        errors = np.where(errors <= self._finest, 0.0, errors) + self.constant * growth
        return self.powered(merit_error(point, merit, errors))

    def bound(self, cauchy_decrease: float, further_decrease: float = 0.0) -> float:
        """The most that ``error`` may be: the right side of (nexact-subprob-extra)."""
        credit = self.rules.further_credit(max(further_decrease, 0.0)) or 0.0
        spare = (1 - self.settings.a1) * cauchy_decrease + credit
        return min(self.forcing * self.unit, self.settings.a2 * spare)

    def advance_forcing(self) -> None:
        """Goes on to the next r_k."""
        self.forcing *= self.settings.forcing_decay

    def calibrate(self, point: Point, merit: Merit, growth: Array, seen: float) -> None:
        """Sets the constant so that the error's growth up to ``point`` comes out as ``seen``."""
        claimed = merit_error(point, merit, growth)
        if 0 < claimed < np.inf:
            self.constant = min(
                max(self.unpowered(seen) / claimed, SMALLEST_CONSTANT), LARGEST_CONSTANT
            )

    def holds_at_center(self, iterate: Iterate, merit: Merit) -> bool:
        """(rel-error1) and (rel-error2), on the errors in gradient, Jacobian and constraints."""
        point, settings = iterate.point, self.settings
        errors = total_errors(point)
        gradient_error = self._gradient_error(iterate, merit)
        if not np.isfinite(errors).all():
            return False
        allowed = self.rules.constraint_lag(iterate)
        return bool(
            gradient_error <= settings.relative_error * _lag(iterate, iterate.distance)
            and (
                constraint_errors(point, errors)
                <= settings.relative_error * np.maximum(allowed, self._final_errors(iterate))
            ).all()
        )

    def is_solved(self, iterate: Iterate, merit: Merit) -> bool:
        """Whether the model is solved well within the tolerances, or better than it is known."""
        objective = iterate.scales.objective
        return iterate.distance * objective < self._gradient_error(iterate, merit) or (
            iterate.settled
            and iterate.stationarity * objective <= SAFETY * iterate.wanted_stationarity
            and bool((violations(iterate.point) <= SAFETY * iterate.wanted_violations).all())
        )

    def _final_errors(self, iterate: Iterate) -> Array:
        """What a model may get wrong in each constraint at the answer.

        As with a simulator's noise, only a tolerance that was set holds in the model's units.
        """
        sizes, wanted = iterate.linear.row_norms, iterate.wanted_violations
        if self.settings.is_set("constr_viol_tol"):
            return wanted
        return np.where(sizes > 0, FINAL_SHARE * self.settings.constr_viol_tol * sizes, wanted)

    def _negligible_errors(self, iterate: Iterate) -> Array:
        """The errors in the outputs that can no longer affect the tolerances."""
        derivatives = iterate.point.derivatives
        by_output = abs(derivatives.constraints_by_output)
        effects = reciprocal(self._final_errors(iterate), 0.0) @ by_output
        effects += np.abs(derivatives.objective_by_output) / (
            SAFETY * iterate.wanted_stationarity or np.inf
        )
        return SAFETY * reciprocal(effects, np.inf) / effects.size

    def _loosest(self, iterate: Iterate) -> Array:
        """The paper's tau_0 for each output."""
        sizes = iterate.scales.outputs
        is_relative = (sizes > 0) & (not self.settings.is_set("initial_tolerance"))
        return self.settings.initial_tolerance * np.where(is_relative, sizes, 1.0)

    def _gradient_error(self, iterate: Iterate, merit: Merit) -> float:
        errors = slope_errors(iterate.point)
        if not np.isfinite(errors).all():
            return np.inf
        weights = gradient_weights(iterate, merit, self.settings.penalty_margin)
        return float(weights @ errors)

    def suffices_for_answer(self, iterate: Iterate) -> bool:
        """Whether the surrogates that no true function can confirm are within the tolerances."""
        point = iterate.point
        errors = np.where(
            per_output(point, lambda s: np.array(s.can_anchor)), 0, total_errors(point)
        )
        carried = abs(point.derivatives.constraints_by_output) @ errors
        objective_error = np.abs(point.derivatives.objective_by_output) @ errors
        return bool(
            objective_error
            <= max(iterate.wanted_stationarity, self.settings.tol * abs(point.objective))
            and (
                np.where(iterate.multipliers, carried, constraint_errors(point, errors))
                <= self._final_errors(iterate)
            ).all()
        )

    def request(self, iterate: Iterate, merit: Merit, error: float, distance: float) -> None:
        """Orders a model with at most ``error`` in its merit, for a KKT residual ``distance``."""
        point, settings, loosest = iterate.point, self.settings, self._loosest(iterate)
        sizes, count = per_output(point, lambda source: source.input_sizes()), loosest.size
        weights = gradient_weights(iterate, merit, settings.penalty_margin) * sizes
        with np.errstate(divide="ignore", invalid="ignore"):
            tolerance = error / (count * merit.sensitivities(point))
            jacobian_tolerance = (
                settings.relative_error * _lag(iterate, distance) / (count * weights)
            )
            steepest = loosest if settings.is_set("initial_tolerance") else loosest / sizes
        self.tolerances = Tolerances(
            np.fmin(np.fmax(tolerance, self._negligible_errors(iterate)) / self._overrun, loosest),
            np.fmin(jacobian_tolerance / self._overrun, steepest),
            point.output_weights(1.0, iterate.multipliers),
            self._negligible_errors(iterate) / (2 * SAFETY),
        )

    def tighten(self, iterate: Iterate, merit: Merit, decrease: float) -> None:
        """Orders a refinement: clearly tighter than the last order, and than ``decrease`` needs."""
        last, errors = self.tolerances, center_errors(iterate.point)
        # A builder whose bound comes out at a multiple of its tolerance is asked for less.
        overrun = np.where(np.isfinite(errors), errors / last.tolerance, 1.0)
        self._overrun = np.clip(overrun, 1.0, LARGEST_OVERRUN)
        self.request(iterate, merit, SAFETY * self.unpowered(decrease), SAFETY * iterate.distance)
        self.tolerances = Tolerances(
            np.minimum(self.tolerances.tolerance, SAFETY * last.tolerance),
            np.minimum(self.tolerances.jacobian_tolerance, SAFETY * last.jacobian_tolerance),
            self.tolerances.weights,
            self.tolerances.final,
        )


def _lag(iterate: Iterate, distance: float) -> float:
    """A relative KKT residual in the objective's units, and no finer than the tolerance."""
    return max(distance * (iterate.scales.objective or 1.0), iterate.wanted_stationarity)
