"""The l1 merit function and its penalty parameter."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, excess, largest
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.sqp.optimality import NOISE_SPAN, constraint_round_off, output_noise, violations
from pyomo_tunable.sqp.step.subproblem import Linearization


@dataclass(frozen=True)
class Merit:
    """f + penalty * sum(weights * violations).

    The weights convert each constraint to the objective's units, so that the penalty is a pure
    number and no rescaling of the model changes the iterates. Where a violation exceeds its
    entry of ``funnel``, the merit is infinite.
    """

    penalty: float
    weights: Array
    funnel: Array | float = np.inf

    @classmethod
    def scaled_at(cls, linear: Linearization, unit: float) -> "Merit":
        """Weights under which every constraint's gradient has the length ``unit``."""
        lengths = np.maximum(linear.row_norms, 1e-2 * violations(linear.point))
        lengths = np.maximum(lengths, 1e-6 * np.abs(linear.point.constraints))  # as on a plateau
        scales = 1 / np.where(lengths > 0, lengths, 1.0)
        given = linear.point.model.problem.constraint_scale
        return cls(1.0, unit * (scales if given is None else np.where(given > 0, given, scales)))

    @property
    def prices(self) -> Array:
        """What a unit of each constraint's violation adds to the merit."""
        return self.penalty * self.weights

    def __call__(self, point: Point) -> float:
        missed = violations(point)
        return (
            np.inf
            if (missed > self.funnel).any()
            else point.objective + float(self.prices @ missed)
        )

    def reduction(self, point: Point, step: Array) -> float:
        """How much the weighted violation of the linearised constraints falls along ``step``."""
        problem = point.model.problem
        predicted = point.constraints + point.derivatives.jacobian @ step
        remaining = excess(predicted, problem.constraint_lower, problem.constraint_upper)
        return float(self.weights @ (violations(point) - remaining))

    def slope(self, point: Point, step: Array) -> float:
        """The paper's D(phi; s). With inequalities or an elastic step, an upper bound on it."""
        return float(point.derivatives.gradient @ step) - self.penalty * self.reduction(point, step)

    def covering(self, multipliers: Array, margin: float) -> "Merit":
        """The paper's penalty update: raised only if a multiplier comes within ``margin``."""
        needed = largest(multipliers / self.weights)
        if self.penalty >= needed + margin:
            return self
        return dataclasses.replace(self, penalty=2 * needed + margin)

    def sensitivities(self, point: Point) -> Array:
        """The most that the merit changes per unit change in each block output."""
        derivatives = point.derivatives
        return np.abs(derivatives.objective_by_output) + self.prices @ abs(
            derivatives.constraints_by_output
        )

    def round_off(self, point: Point) -> float:
        """The size of a difference in merit that means nothing: round-off and measured noise."""
        noise = 10 * EPSILON * np.abs(point.outputs) + NOISE_SPAN * output_noise(point)
        terms = abs(point.objective) + float(np.abs(point.derivatives.gradient * point.x).sum())
        constraints = float(self.prices @ constraint_round_off(point))
        return 10 * EPSILON * terms + constraints + float(self.sensitivities(point) @ noise)
