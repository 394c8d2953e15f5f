"""Coarser problems as models of tunable accuracy.

The coarse problems give the first steps, one each. From then on one of them is corrected to first
order at each iterate, and supplies the curvature: Nash, "A multigrid approach to discretized
optimization problems". Terms that need no solve are always those of the finest mesh, so that the
model also has curvature in the details that a coarse mesh cannot hold.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from firedrake_models.levels.coarse import CoarseModel, FirstOrder, Level
from firedrake_models.levels.restriction import NoNodes
from firedrake_models.problem import Array
from pyomo_tunable import EvaluationError, Request, Surrogate

INNER_LEVEL_COST = 1 / 15
"""The first step and all inner iterations run on the finest level that costs no more than this
share of the truth, or than twice the coarsest. On the coarsest, three meshes take twice as long."""

ASSUMED_ERROR = 1e-2
"""The relative error of a level's curvature. The solver measures the true factor from the steps."""

DROWNED_REMAINDER = 1e-9
"""A remainder below this share of the outputs drowns in their values, and comes from the slopes.
Without that, round-off takes a rod on a graded mesh from 5 fine runs to as many as 42."""

MAX_FAILURES, USELESS = 3, 4.0
"""A coarse level is given up after so many steps in a row that its curvature served badly, or after
one that finds this many times as much. Shapes take several times as long without either."""


class CorrectedLevel:
    """The tangent of one level at ``centre``, plus what a coarse model has beyond its own.

    Attributes:
        level: the index of the level that gave the tangent; the finest comes last.
        slope_errors: that level's estimated errors in the rows of the Jacobian.
        relevant_errors: the same as the solver takes estimates, unless the level is the finest.
        failures: the steps in a row that the coarse curvature has served badly.
    """

    def __init__(
        self, coarse: CoarseModel | None, centre: Array, level: int, tangent: FirstOrder
    ) -> None:
        self.coarse, self.centre, self.level, self.tangent = coarse, centre, level, tangent
        self._own = tangent if coarse is None else coarse.centred(centre)
        self.slope_errors = np.zeros(len(tangent[0]))
        self.relevant_errors: tuple[Array, ...] | None = None
        self.failures, self._move = 0, 0.0
        self.hessian = coarse.hessian if coarse and coarse.level.hessian else None

    def judge(self, previous: CorrectedLevel, weights: Array | None) -> None:
        """Counts the step from ``previous`` as a failure if it was neither short nor foreseen."""
        step = self.centre - previous.centre
        self.failures, self._move = previous.failures, float(np.linalg.norm(step)) or previous._move
        if step.any() and weights is not None:
            seen = weights @ (self.tangent[1] - previous.tangent[1]) @ step
            expected = weights @ (self._own[1] - previous._own[1]) @ step
            is_foreseen = self.coarse is not None and abs(seen - expected) <= abs(seen) / 2
            is_short = self._move < previous._move / 4
            self.failures = 0 if is_foreseen or is_short else self.failures + 1
            if seen > 0 and seen > USELESS * expected:
                self.failures = MAX_FAILURES

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        return self.tangent[0] + self.tangent[1] @ (x - self.centre) + self.remainder(x)

    def jacobian(self, x: Array) -> Array:
        """Their derivatives, of shape (p, n)."""
        if self.coarse is None or np.array_equal(x, self.centre):
            return self.tangent[1]
        return self.tangent[1] + (self.coarse.jacobian(x) - self._own[1])

    def error(self, x: Array) -> Array:
        """An estimate: the doubtful part of the curvature. The centre's values are true."""
        return ASSUMED_ERROR * np.abs(self.remainder(x))

    def jacobian_error(self, x: Array) -> Array:
        """The error in each row of the tangent."""
        return self.slope_errors

    def remainder(self, x: Array) -> Array:
        """What the coarse model has beyond its tangent."""
        if self.coarse is None or np.array_equal(x, self.centre):
            return np.zeros(len(self.slope_errors))
        (values, jacobian), step = self._own, x - self.centre
        remainder = self.coarse.value(x) - values - jacobian @ step
        if (np.abs(remainder) <= DROWNED_REMAINDER * np.abs(values)).all():
            return (self.coarse.jacobian(x) - jacobian) @ step / 2
        return remainder


class MultilevelBuilder:
    """The ``surrogate=`` argument of a block whose true functions are those of ``fine``."""

    solves = size = 0
    weighs_cost = True

    def __init__(self, fine: Level, coarse: Sequence[Level]) -> None:
        self._fine = fine
        self._models = []
        for index, level in enumerate(coarse):
            try:
                self._models.append(CoarseModel(level, fine))
            except ValueError as reason:
                raise type(reason)(f"Coarse problem {index} cannot be used: {reason}.") from None
        budget = max(INNER_LEVEL_COST * fine.cost, 2 * coarse[0].cost)
        cheap = [index for index, level in enumerate(coarse) if level.cost <= budget]
        self._inner_level = max(cheap, default=0)

    def compile(self) -> None:
        """There are no forms but the levels' own."""

    def __call__(self, request: Request) -> CorrectedLevel | Surrogate:
        """A model on the next finer level than the last, until that is the finest.

        A coarse level thus gets one step, which the solver judges by true values at both ends.
        """
        previous, x, finest = request.previous, request.x, len(self._models)
        if isinstance(previous, Surrogate):
            return previous
        first = self._inner_level if previous is None else min(previous.level + 1, finest)
        for model in self._models if previous is None else ():
            model.forget()
        exact: Any = request.exact or self._fine.model
        if previous is None and request.exact is not None and exact.knows("value", x):
            first = finest  # a resumed solve is past the coarse levels
        for level in range(first, finest):
            with suppress(EvaluationError):
                jacobian = self._models[level].centred(x)[1]
                known = self._fine.start_values
                if known is None or not np.array_equal(x, self._fine.local.start):
                    known = exact.value(x)
                built = self._corrected(level, x, (known, jacobian))
                # So small that the level gets its step, however poor it is.
                built.slope_errors = ASSUMED_ERROR**2 * np.abs(jacobian).max(axis=1)
                built.relevant_errors = 0 * known, built.slope_errors, 0 * known
                return built
        built = self._corrected(finest, x, (exact.value(x), exact.jacobian(x)))
        if previous is not None and previous.level == finest:
            built.judge(previous, request.weights)
        return built if built.failures < MAX_FAILURES else self._truth(exact, x)

    def _truth(self, exact: Any, x: Array) -> Surrogate:
        """The true functions as their own model, for the rest of the solve."""
        hessian = exact.hessian if self._fine.hessian and exact is not self._fine.model else None
        # With these errors, the solver does not add what the coarse curvature lacked.
        none = np.zeros(len(exact.value(x)))
        return Surrogate(exact.value, exact.jacobian, lambda _: 0.0, hessian, None, (none,) * 3)

    def _corrected(self, level: int, x: Array, tangent: FirstOrder) -> CorrectedLevel:
        """The model with the best curvature that is affordable, and that exists at ``x``."""
        for model in self._models[min(level, self._inner_level) :]:
            with suppress(EvaluationError):
                return CorrectedLevel(model, x, level, tangent)
        return CorrectedLevel(None, x, level, tangent)


def multilevel_builder(fine: Level, coarse: Sequence[Level]) -> MultilevelBuilder | None:
    """The builder; None if there is no coarse level to which the inputs can be carried."""
    try:
        return MultilevelBuilder(fine, coarse) if coarse else None
    except NoNodes as reason:
        warnings.warn(f"{reason} The solve uses the finest mesh alone.", stacklevel=3)
        return None
