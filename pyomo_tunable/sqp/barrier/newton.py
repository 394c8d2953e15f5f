"""The primal-dual Newton step, with the Hessian shifted until the inertia is right."""

from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.barrier.interior import Interior, State
from pyomo_tunable.sqp.barrier.program import Program
from pyomo_tunable.sqp.factorization import NO_ENTRIES, Entries, SaddlePoint

# delta_w: the first shift, its growth in the first search and in later ones, its decay, its range.
FIRST_SHIFT, FIRST_GROWTH, GROWTH, DECAY = 1e-4, 100.0, 8.0, 3.0
LEAST_SHIFT, LARGEST_SHIFT = 1e-20, 1e20
# delta_c for mu = 1: what lets dependent rows be factorised.
RELAXATION = 1e-8


@dataclass(frozen=True)
class Direction:
    """The change in a state, and the largest shares of it that keep gaps and forces positive."""

    step: Array
    multipliers: Array
    forces: Array
    longest: float
    longest_dual: float


class NewtonSystem:
    """Factorises once an iteration if it can, and remembers the shift that it last needed."""

    def __init__(self, program: Program, interior: Interior) -> None:
        self._program, self._interior = program, interior
        self._matrix = SaddlePoint()
        self._shift = 0.0
        self._is_indefinite = self._was_singular = False
        self.is_shifted = False

    def factorize(self, state: State, mu: float) -> bool:
        """The paper's Algorithm IC. False if no shift helps."""
        trial = state.trial
        hessian = NO_ENTRIES
        # Independent constraints that are as many as the variables fix the step by themselves.
        if trial.v.size > trial.constraints.size or (self._was_singular and state.gradient.any()):
            hessian = self._program.hessian(trial.v, 1.0, state.multipliers)
        diagonal = self._interior.total(state.forces / trial.gaps)
        first = max(self._shift / DECAY, LEAST_SHIFT) if self._shift else FIRST_SHIFT
        # Soon after a shift was needed, the attempt without one would be wasted.
        shift, relaxation = first * self._is_indefinite, 0.0
        while shift <= LARGEST_SHIFT:
            excess = self._factorize(state, hessian, diagonal + shift, relaxation)
            if excess == 0:
                self._is_indefinite = shift > first or (shift > 0 and not self._is_indefinite)
                self._shift, self.is_shifted = shift or self._shift, shift > 0
                return True
            if (excess is None or excess < 0) and not relaxation:
                relaxation, self._was_singular = RELAXATION * mu**0.25, True
            elif shift:
                shift *= GROWTH if self._shift else FIRST_GROWTH
            else:
                shift = first
        return False

    def direction(self, state: State, mu: float, constraints: Array) -> Direction:
        """The step towards the central path that removes this much of the constraints."""
        interior, gaps, forces = self._interior, state.trial.gaps, state.forces
        slope = state.unbalanced + mu * interior.barrier_gradient(gaps)
        step, negated = self._matrix.solve(-slope, -constraints)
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
        return self._matrix.solve(state.gradient - state.bound_multipliers, zeros)[1]

    def _factorize(
        self, state: State, hessian: Entries, diagonal: Array, relaxation: float
    ) -> int | None:
        count = state.multipliers.size
        excess = self._matrix.factorize(hessian, diagonal, state.jacobian, count, relaxation)
        return None if self._matrix.is_singular and not relaxation else excess


def _longest(relative_changes: Array, share: float) -> float:
    return share / max(share, -float(relative_changes.min(initial=0.0)))
