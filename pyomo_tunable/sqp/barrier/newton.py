"""The primal-dual Newton step, with the Hessian shifted until the inertia is right."""

from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.barrier.inertia import InertiaCorrection
from pyomo_tunable.sqp.barrier.interior import Interior, State
from pyomo_tunable.sqp.barrier.program import Hessian, Program
from pyomo_tunable.sqp.factorization import NO_ENTRIES, Entries, SparseLDL

# delta_c for mu = 1: what lets dependent rows be factorised.
DUAL_REGULARIZATION = 1e-8


@dataclass(frozen=True)
class Direction:
    """The change in a state, and the largest shares of it that keep gaps and forces positive."""

    step: Array
    multipliers: Array
    forces: Array
    longest: float
    longest_dual: float


class NewtonSystem:
    """Each long sum in the Hessian is an unknown of its own, with a row that ties it to v."""

    def __init__(self, program: Program, interior: Interior) -> None:
        self._program, self._interior = program, interior
        self._matrix, self._correction = SparseLDL(), InertiaCorrection()
        self._sums = 0
        self._was_singular = False
        self.is_shifted = False

    def factorize(self, state: State, mu: float) -> bool:
        """False if no shift gives the right inertia."""
        trial, hessian, relaxation = state.trial, Hessian(NO_ENTRIES), 0.0
        # Independent constraints that are as many as the variables fix the step by themselves.
        if trial.v.size > trial.constraints.size or (self._was_singular and state.gradient.any()):
            hessian = self._program.hessian(trial.v, 1.0, state.multipliers)
        diagonal = self._interior.total(state.forces / trial.gaps)

        def is_convex_with(shift: float) -> bool:
            nonlocal relaxation
            excess = self._factorize(state, hessian, diagonal + shift, relaxation)
            if (excess is None or excess < 0) and not relaxation:
                relaxation, self._was_singular = DUAL_REGULARIZATION * mu**0.25, True
                excess = self._factorize(state, hessian, diagonal + shift, relaxation)
            return excess == 0

        shift = self._correction.shift(is_convex_with)
        self.is_shifted = bool(shift)
        return shift is not None

    def direction(self, state: State, mu: float, constraints: Array) -> Direction:
        """The step towards the central path that removes this much of the constraints."""
        interior, gaps, forces = self._interior, state.trial.gaps, state.forces
        slope = state.unbalanced + mu * interior.barrier_gradient(gaps)
        step, negated = self._solve(-slope, -constraints)
        opening = interior.change(step)
        change = (mu - forces * opening) / gaps - forces
        share = max(0.99, 1 - mu)  # tau
        return Direction(
            step,
            -negated,
            change,
            _longest(opening / gaps, share),
            _longest(change / forces, share),
        )

    def fitted_multipliers(self, state: State) -> Array:
        """The multipliers that leave the least of the Lagrangian's gradient."""
        ones, zeros = np.ones(state.gradient.size), np.zeros(state.multipliers.size)
        if not 0 < zeros.size < ones.size:
            return zeros
        hessian = self._program.hessian(state.trial.v, 0.0, zeros)  # zeros that keep the pattern
        if self._factorize(state, hessian, ones, 0.0) != 0:
            return zeros
        return self._solve(state.gradient - state.bound_multipliers, zeros)[1]

    def _factorize(
        self, state: State, hessian: Hessian, diagonal: Array, relaxation: float
    ) -> int | None:
        entries, rows, count = hessian.entries, state.jacobian, state.multipliers.size
        self._sums = sums = hessian.sums
        if sums:
            own, order, slopes = np.arange(sums), diagonal.size + sums, hessian.slopes
            entries = Entries(entries.rows % order, entries.columns % order, entries.values)
            rows = rows.joined(count + slopes.rows, slopes.columns, slopes.values)
            rows = rows.joined(count + own, diagonal.size + own, -np.ones(sums))
            diagonal = np.pad(diagonal, (0, sums))
        excess = self._matrix.factorize(entries, diagonal, rows, count + sums, relaxation)
        return None if self._matrix.is_singular and not relaxation else excess

    def _solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        zeros = np.zeros(self._sums)
        step, negated = self._matrix.solve(np.append(top, zeros), np.append(bottom, zeros))
        return step[: top.size], negated[: bottom.size]


def _longest(relative_changes: Array, share: float) -> float:
    return share / max(share, -float(relative_changes.min(initial=0.0)))
