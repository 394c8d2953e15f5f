"""The step length: backtracking on the merit function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Decrease
from pyomo_tunable.sqp.search.lookahead import evaluate_ahead, shortened
from pyomo_tunable.sqp.search.merit import Merit
from pyomo_tunable.sqp.step.direction import Step
from pyomo_tunable.sqp.step.subproblem import Linearization

# The paper's beta_1 and beta_2: the range by which a backtrack shortens the step.
SHORTEST_CUT, LONGEST_CUT = 0.1, 0.5
# A step this short, relative to the variables' sizes, no longer matters.
NEGLIGIBLE_STEP = 1e-7
MAX_TRIALS = 40
# An edge of failures is found by bisection, which is not worth a gain below this share of the
# objective. So many failures in a row are no chance.
EDGE_GAIN, EDGE_FAILURES = 1e-5, 8


@dataclass(frozen=True)
class Move:
    """An accepted point at the share ``alpha`` of the step.

    ``slope`` is alpha times the merit's derivative. ``rejected`` is the last longer step that gave
    too little decrease, if one did.
    """

    point: Point
    alpha: float
    slope: float
    rejected: Point | None

    @property
    def overshot(self) -> bool:
        """Whether a longer step was rejected."""
        return self.rejected is not None


@dataclass(frozen=True)
class SearchRules:
    """How to search along one step.

    Attributes:
        armijo: The paper's c_1.
        first_arc: Gives what to add to the step, times alpha squared.
        bend: Gives an arc to follow in place of a rejected step, and the merit to expect on it.
        trusts_parabola: Whether to stop once a trial puts the minimum at a negligible distance.
        is_newton: Whether the step rests on no estimated curvature.
        is_cut: Whether the edge of a simulator's failures has held the step back.
    """

    armijo: float
    first_arc: Callable[["LineSearch"], Array | None]
    bend: Callable[["LineSearch", Point, float], tuple[Array, float] | None]
    trusts_parabola: bool
    is_newton: bool
    is_cut: bool = False


class LineSearch:
    """Searches along one step, which was computed with the scaled ``hessian``.

    ``gain`` is the decrease that the merit's slope promises. ``failure`` is the message of the last
    trial point, if that could not be evaluated.
    ``is_futile`` says that a trial has put the minimum at a negligible distance.
    """

    def __init__(
        self,
        linear: Linearization,
        step: Step,
        merit: Merit,
        hessian: Any,
        rules: SearchRules,
    ) -> None:
        self.linear = linear
        self.step = step
        self.hessian = hessian
        self.is_newton, self.is_cut = rules.is_newton, rules.is_cut
        self.is_futile = False
        self.merit = merit
        self.origin = linear.point
        self.level = merit(self.origin)
        self.round_off = merit.round_off(self.origin)
        self.failure: str | None = None
        slope = merit.slope(self.origin, step.direction)
        if step.length <= NEGLIGIBLE_STEP:
            self.round_off += 2 * max(slope, 0.0)  # the subproblem's own inaccuracy
        self.gain = max(-slope, 0.0)
        self._rules = rules
        self._arc: Array | None = None
        self._is_bent = False
        self._grain = 4 * EPSILON * np.minimum(linear.sizes, np.abs(self.origin.x))
        for box in self.origin.model.boxes:
            np.maximum.at(self._grain, box.block.inputs, box.differences.grain / 10)

    def backtrack(
        self,
        alpha: float,
        admissible: Callable[[Point], bool] | None = None,
    ) -> Move | None:
        """The first point from ``alpha`` down with sufficient decrease that is ``admissible``.

        A point whose values or derivatives fail counts as too far.
        """
        rejected, failures = None, 0
        if self._arc is None:
            self._arc = self._rules.first_arc(self)
        for _ in range(MAX_TRIALS):
            if (alpha * np.abs(self.step.direction) <= self._grain).all():
                break
            cut = LONGEST_CUT
            try:
                trial = self._evaluate(alpha)
                reached, self.failure, failures = self.merit(trial), None, 0
                may_bend = not (self._decreases(reached, alpha) or rejected or self._is_bent)
                if may_bend and (bent := self._rules.bend(self, trial, alpha)) is not None:
                    (self._arc, reached), self._is_bent = bent, True
                    if self._decreases(reached, alpha):
                        trial = self._evaluate(alpha)
                        reached = self.merit(trial)
                if not self._decreases(reached, alpha):
                    # The minimiser of the parabola through what is known.
                    rejected, gain = trial, alpha * self.gain
                    cut = gain / (2 * (reached - self.level + gain)) if reached < np.inf else cut
                    is_close = cut * alpha * self.step.length < NEGLIGIBLE_STEP
                    self.is_futile = self._rules.trusts_parabola and is_close
                    if self.is_futile or gain < 1e-2 * self.round_off:
                        break
                elif admissible is None or admissible(trial):
                    trial.require_derivatives()
                    return Move(trial, alpha, -alpha * self.gain, rejected)
            except EvaluationError as error:
                self.failure, failures = str(error), failures + 1
                if failures >= EDGE_FAILURES and self.is_slight_at_edge(alpha):
                    self.is_cut = True
                    break
            cut = min(max(cut, SHORTEST_CUT), LONGEST_CUT)
            alpha = shortened(self.origin.model, self._target, alpha, cut)
        return None

    def is_slight_at_edge(self, alpha: float = 1.0) -> bool:
        """Whether this share of the step gains too little to look for an edge of failures in it."""
        size = max(abs(self.origin.objective), self.linear.gradient_norm)
        return alpha * self.gain <= EDGE_GAIN * size

    def account(self, move: Move) -> Decrease:
        """The history's record of a move on the true functions, its own Cauchy point."""
        reached = self.merit(move.point)
        return Decrease(self.level, reached, reached, reached, move.slope, self.round_off)

    def _decreases(self, merit: float, alpha: float) -> bool:
        return merit <= self.level - self._rules.armijo * alpha * self.gain + self.round_off

    def _evaluate(self, alpha: float) -> Point:
        return evaluate_ahead(self.origin.model, self._target, alpha)

    def _target(self, alpha: float) -> Array:
        model, x = self.origin.model, self.origin.x
        step = alpha * self.step.direction + (0 if self._arc is None else alpha**2 * self._arc)
        target = x + step
        for bound in (model.problem.lower, model.problem.upper):
            target = np.where(np.abs(target - bound) <= 4 * EPSILON * np.abs(step), bound, target)
        return model.rejoin(x, target)
