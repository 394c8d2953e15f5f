"""Newton's method, for full, reduced and taped equations alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from firedrake_models.full.fixed_point import iterate
from firedrake_models.full.linear import norm
from firedrake_models.full.residuals import field_norms, imbalance
from firedrake_models.problem import Array
from pyomo_tunable import EvaluationError

STATE_TOLERANCE = 1e-11
"""Size of the last Newton correction, relative to the state."""

ROUND_OFF_TOLERANCE = 1e-8
"""A step with exact factors that is relatively shorter than this leaves only rounding error."""

ABSOLUTE_TOLERANCE = 1e-14
"""The same for each entry of a step when all else has failed, as where the solution is zero."""

MAX_PDE_STEPS = 20  # a cap, after which continuation takes over

FULL_STEPS = 1.0
"""As the smallest damping: every step is taken whole, as Firedrake does by default."""


@dataclass(frozen=True)
class Newton:
    """Solves ``residual(state) = 0``, and keeps its factors while they contract.

    Progress is measured by the size of the Newton correction (Deuflhard's natural monotonicity
    test), which does not depend on how the equations are scaled.

    Attributes:
        factorise: makes ``back_solve`` solve with the Jacobian at a state.
        budget: the corrections with old factors that cost as much as new factors.
        fields: the rows of each field of a mixed state, whose units may differ.
        least_size: what the tolerance refers to, if the state is smaller.
        interrupt: called before each step, and may raise.
    """

    comm: Any
    residual: Callable[[Array], Array]
    factorise: Callable[[Array], None]
    back_solve: Callable[[Array], Array]
    budget: float
    fields: Sequence[slice] = ()
    least_size: float = 0.0
    max_steps: int = MAX_PDE_STEPS
    interrupt: Callable[[], None] = lambda: None

    def solve(
        self,
        state: Array,
        smallest_damping: float,
        tolerance: float = STATE_TOLERANCE,
        has_factors: bool = False,
    ) -> Array:
        """The root that is reached from ``state``, first with the factors at hand if there are any.

        A field that is small beside the others may lag behind. It is then solved for again, in its
        own unit.
        """
        state, last = self._converge(state, smallest_damping, tolerance, has_factors)
        if len(self.fields) < 2:
            return state
        sizes, moves = field_norms(self.comm, self.fields, state, last)
        lags = moves > math.sqrt(tolerance) * sizes
        # A field that is zero but for rounding error never settles, and yet its equations hold.
        if lags.any():
            lags &= imbalance(self.comm, self.fields, self.residual, state) > 10 * tolerance
        if not lags.any():
            return state
        units = np.ones(len(state))
        for rows, lag, size in zip(self.fields, lags, np.maximum(sizes, moves), strict=True):
            units[rows] = size / sizes.max() if lag else 1.0
        rescaled = replace(
            self,
            residual=lambda scaled: self.residual(units * scaled),
            factorise=lambda scaled: self.factorise(units * scaled),
            back_solve=lambda rhs: self.back_solve(rhs) / units,
        )
        return units * rescaled._converge(state / units, smallest_damping, tolerance, False)[0]

    def _converge(
        self, state: Array, smallest_damping: float, tolerance: float, has_factors: bool
    ) -> tuple[Array, Array]:
        """The root, and the last correction on the way to it."""
        comm, latest = self.comm, [state]

        def correct(point: Array) -> Array:
            latest[0] = self.back_solve(-self.residual(point))
            return latest[0]

        least_size, size = max(self.least_size, norm(comm, state)), math.inf
        correction = correct(state) if has_factors and self.budget else None
        failure = f"Newton's method did not converge in {self.max_steps} steps."
        for _ in range(self.max_steps):
            self.interrupt()
            scale = max(least_size, norm(comm, state))
            if correction is not None:
                state, converged = iterate(
                    comm, correct, state, correction, tolerance * scale, self.budget
                )
                if converged:
                    return state, latest[0]

            defect = -self.residual(state)
            if not math.isfinite(norm(comm, defect)):
                raise EvaluationError("The residual is not finite.")
            self.factorise(state)
            step = self.back_solve(defect)
            size = norm(comm, step)
            if size <= max(tolerance, ROUND_OFF_TOLERANCE) * scale:
                return state + step, step
            if not self.budget:  # a correction would cost as much as the step did
                left = self.residual(state + step)
                if norm(comm, left) <= 10 * tolerance * norm(comm, defect):
                    return state + step, step
            damping, correction = 1.0, correct(state + step)
            if smallest_damping == FULL_STEPS:
                # Old factors could lead to another root, unless this one is as good as found.
                is_near = norm(comm, correction) <= size / 4
                state, correction = state + step, correction if is_near else None
                continue
            while not norm(comm, correction) <= (1 - damping / 4) * size:
                if (damping := damping / 2) < smallest_damping:
                    break
                correction = correct(state + damping * step)
            if damping < smallest_damping:
                failure = "No damped Newton step makes progress."
                break
            state, correction = state + damping * step, correction if damping == 1 else None
        if size <= ABSOLUTE_TOLERANCE * math.sqrt(comm.allreduce(len(state))):
            return state, 0 * state
        raise EvaluationError(failure)
