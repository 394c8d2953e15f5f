"""Newton's method on a steady problem, and a path to controls that it does not reach at once."""

from __future__ import annotations

from collections.abc import Callable

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.linearisation import Counts, Linearisation
from firedrake_models.full.newton import STATE_TOLERANCE, Newton
from firedrake_models.problem import Array
from pyomo_tunable import EvaluationError

PATH_TOLERANCE = 1e-4
"""Tolerance of the points on the way of a continuation."""

SMALLEST_PATH_STEP = 2.0**-6
SMALLEST_DAMPING = 2.0**-10
HASTY_DAMPING = 2.0**-3
"""The smallest damping worth trying where a shorter step in the controls is the alternative."""


class Continuation:
    """Solves ``R(state, x) = 0``. ``interrupt`` is called before each step, and may raise."""

    def __init__(self, assembler: Assembler, linearisation: Linearisation, counts: Counts) -> None:
        self._assembler = assembler
        self._linearisation = linearisation
        self._counts = counts
        self.interrupt: Callable[[], None] = lambda: None

    def solve(
        self,
        x: Array,
        state: Array,
        smallest_damping: float,
        offset: Array | float = 0.0,
        tolerance: float = STATE_TOLERANCE,
    ) -> Array:
        """The root of ``R(., x) - offset`` that Newton's method reaches from ``state``."""
        assembler, linearisation = self._assembler, self._linearisation
        comm, basis = assembler.problem.comm, linearisation.null_space(x)
        if basis.shape[1]:
            state = state - basis @ comm.allreduce(state @ basis)

        def residual(point: Array) -> Array:
            return assembler.residual(point, x) - offset

        def factorise(point: Array) -> None:
            linearisation.factorise(point, x)
            self._counts.newton_steps += 1

        newton = Newton(
            comm,
            residual,
            factorise,
            linearisation.back_solve,
            linearisation.budget,
            assembler.field_rows,
            interrupt=self.interrupt,
        )
        has_factors = linearisation.has_factors and not linearisation.is_factorised_at(state, x)
        return newton.solve(state, smallest_damping, tolerance, has_factors)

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
