"""Damped Newton's method that keeps its factors while they contract, and continuation."""

from __future__ import annotations

import math
from collections.abc import Callable

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.fixed_point import iterate
from firedrake_models.full.linear import norm
from firedrake_models.full.linearisation import Counts, Linearisation
from firedrake_models.problem import Array
from pyomo_tunable import EvaluationError

TOLERANCE = 1e-11
"""Size of the last Newton correction, relative to the state."""

ROUND_OFF_TOLERANCE = 1e-8
"""A relative correction below this that exact factors cannot reduce is rounding error."""

ABSOLUTE_TOLERANCE = 1e-14
"""The same for each entry of a correction that makes no progress, as where the solution is zero."""

PATH_TOLERANCE = 1e-4
"""Tolerance of the points on the way of a continuation."""

MAX_NEWTON_STEPS = 20
SMALLEST_PATH_STEP = 2.0**-6
SMALLEST_DAMPING = 2.0**-10
HASTY_DAMPING = 2.0**-3
"""The smallest damping worth trying where a shorter step in the controls is the alternative."""


class Newton:
    """Solves ``R(state, x) = 0``.

    Progress is measured by the size of the Newton correction (Deuflhard's natural monotonicity
    test), which does not depend on how the equations are scaled. ``interrupt`` is called before
    each step, and may raise.
    """

    def __init__(self, assembler: Assembler, linearisation: Linearisation, counts: Counts) -> None:
        self._assembler = assembler
        self._linearisation = linearisation
        self._counts = counts
        self._comm = assembler.problem.comm
        self.interrupt: Callable[[], None] = lambda: None
        self._noise = ABSOLUTE_TOLERANCE * math.sqrt(assembler.problem.space.dim())

    def solve(
        self,
        x: Array,
        state: Array,
        smallest_damping: float,
        offset: Array | float = 0.0,
        tolerance: float = TOLERANCE,
    ) -> Array:
        """The root of ``R(., x) - offset`` that Newton's method reaches from ``state``."""
        comm, linearisation = self._comm, self._linearisation

        def correct(point: Array) -> Array:
            return linearisation.back_solve(offset - self._assembler.residual(point, x))

        basis = linearisation.null_space(x)
        if basis.shape[1]:
            state = state - basis @ comm.allreduce(state @ basis)
        size_of_start = norm(comm, state)
        correction = None
        keeps_factors = linearisation.has_factors and linearisation.budget
        if keeps_factors and not linearisation.is_factorised_at(state, x):
            correction = correct(state)
        for _ in range(MAX_NEWTON_STEPS):
            self.interrupt()
            scale = max(size_of_start, norm(comm, state))
            if correction is not None:
                state, converged = iterate(
                    comm, correct, state, correction, tolerance * scale, linearisation.budget
                )
                if converged:
                    return state

            defect = offset - self._assembler.residual(state, x)
            if not math.isfinite(norm(comm, defect)):
                raise EvaluationError("The residual is not finite.")
            linearisation.factorise(state, x)
            self._counts.newton_steps += 1
            step = linearisation.back_solve(defect)
            size = norm(comm, step)
            if size <= max(tolerance, ROUND_OFF_TOLERANCE) * scale:
                return state + step
            if not linearisation.budget:  # a correction would cost as much as the step did
                left = offset - self._assembler.residual(state + step, x)
                if norm(comm, left) <= 10 * tolerance * norm(comm, defect):
                    return state + step
            damping = 1.0
            while (
                not norm(comm, correction := correct(state + damping * step))
                <= (1 - damping / 4) * size
            ):
                if size <= self._noise:
                    return state
                damping /= 2
                if damping < smallest_damping:
                    raise EvaluationError("No damped Newton step makes progress.")
            state = state + damping * step
            if damping < 1:
                correction = None
        raise EvaluationError(f"Newton's method did not converge in {MAX_NEWTON_STEPS} steps.")

    def continue_from(self, x: Array, known_x: Array, state: Array) -> Array:
        """Follow ``R(., known_x + t (x - known_x)) = (1 - t) R(state, known_x)`` from t = 0 to 1.

        If ``state`` solves the problem at ``known_x`` this is continuation in the controls.
        For a mere first guess it is Newton's homotopy.
        """
        defect = self._assembler.residual(state, known_x)
        reached, step = 0.0, 0.25
        while True:
            goal = min(reached + step, 1.0)
            try:
                if goal == 1:
                    return self.solve(x, state, HASTY_DAMPING)
                between = known_x + goal * (x - known_x)
                state = self.solve(
                    between, state, HASTY_DAMPING, (1 - goal) * defect, PATH_TOLERANCE
                )
                reached, step = goal, 1.5 * step
            except EvaluationError as failure:
                step = (goal - reached) / 4
                if step < SMALLEST_PATH_STEP:
                    raise EvaluationError(
                        f"The PDE could not be solved: continuation stopped {reached:.0%} of the "
                        f"way to these controls. {failure}"
                    ) from None
