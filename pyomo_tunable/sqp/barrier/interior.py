"""The interior of a program's bounds, and a primal-dual point in it."""

from dataclasses import dataclass

import numpy as np

from pyomo_tunable.arrays import EPSILON, Array, Mask, largest
from pyomo_tunable.sqp.barrier.program import Program
from pyomo_tunable.sqp.factorization import Entries, sums

# kappa_d: a slope towards a lone bound, so that the barrier does not push a variable away for ever.
DAMPING = 1e-5


class Interior:
    """The finite bounds of a program, as one list, each moved outwards by ``relaxation``."""

    def __init__(self, program: Program, relaxation: float = 0.0) -> None:
        self._lower, self._upper = lower, upper = program.lower, program.upper
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        self._places = np.concatenate([below, above])
        self._signs = np.repeat([1.0, -1.0], [below.size, above.size])
        self._bounds = np.concatenate([lower[below], upper[above]]) - self._signs * relaxation
        self.relaxations = np.full(self._places.size, relaxation)
        self._least = EPSILON * np.abs(self._bounds) + 1e-100
        self._damping = DAMPING * np.isinf(upper - lower)[self._places]

    @property
    def box(self) -> Array:
        """The variables' lower and upper bounds, as far as they are relaxed."""
        below, above = (self.total(self.relaxations * (self._signs == sign)) for sign in (1, -1))
        return np.array([self._lower - below, self._upper + above])

    def tighten(self, which: Mask) -> Array:
        """Ends the relaxation of some bounds. Returns the move that keeps their gaps."""
        taken = self.relaxations * which
        self._bounds, self.relaxations = (
            self._bounds + self._signs * taken,
            self.relaxations - taken,
        )
        return self.net(taken)

    def pushed(self, v: Array, push: float) -> Array:
        """``v``, at least ``push`` inside, or that share of the way between its bounds."""
        lower, upper = self.box
        margin = push * np.minimum(1.0, upper - lower)
        return np.clip(v, lower + margin, upper - margin)

    def gaps(self, v: Array) -> Array:
        """The distance to each bound."""
        return np.maximum(self._signs * (v[self._places] - self._bounds), self._least)

    def change(self, step: Array) -> Array:
        """The change in each gap along ``step``."""
        return self._signs * step[self._places]

    def net(self, forces: Array) -> Array:
        """For each variable, the force of its lower bound less that of its upper one."""
        return self.total(self._signs * forces)

    def total(self, numbers: Array) -> Array:
        """For each variable, the sum over its bounds."""
        return sums(self._places, numbers, self._lower.size)

    def barrier(self, gaps: Array) -> float:
        """The barrier term for mu = 1."""
        return float(self._damping @ gaps - np.log(gaps).sum())

    def barrier_gradient(self, gaps: Array) -> Array:
        """Its gradient."""
        return self.net(self._damping - 1 / gaps)


@dataclass(frozen=True)
class Trial:
    """A program's values at a point. ``violation`` is the paper's theta."""

    v: Array
    objective: float
    constraints: Array
    violation: float
    gaps: Array
    barrier: float

    @classmethod
    def at(cls, program: Program, interior: Interior, v: Array) -> "Trial":
        """Evaluates the program. Where it has no value, the violation is infinite."""
        objective, constraints = program.values(v)
        violation, gaps = float(np.abs(constraints).sum()), interior.gaps(v)
        violation = violation if np.isfinite(violation + objective) else np.inf
        return cls(v, objective, constraints, violation, gaps, interior.barrier(gaps))

    def merit(self, mu: float) -> float:
        """The paper's phi."""
        return self.objective + mu * self.barrier


class State:
    """A trial point with its derivatives, the constraints' multipliers and the bounds' forces."""

    def __init__(
        self,
        trial: Trial,
        derivatives: tuple[Array, Entries],
        multipliers: Array,
        forces: Array,
        interior: Interior,
    ) -> None:
        self.trial, self.multipliers, self.forces = trial, multipliers, forces
        self.gradient, self.jacobian = derivatives
        self.bound_multipliers = interior.net(forces)
        size = trial.v.size
        self.unbalanced = self.gradient - self.jacobian.weighted_rows(multipliers, size)
        # A residual counts against the terms that cancel in it, where those are large.
        terms = np.maximum(1.0, self.jacobian.transposed().term_sums(multipliers, size) / 100)
        stationarity = largest((self.unbalanced - self.bound_multipliers) / terms)
        sizes = np.maximum(1.0, self.jacobian.term_sums(trial.v, multipliers.size) / 100)
        self.infeasibility = largest(trial.constraints / sizes)
        self._residual = max(stationarity, self.infeasibility)
        self._products = forces * trial.gaps
        self._interior = interior

    def error(self, mu: float = 0.0) -> float:
        """The paper's E_mu: the distance from the central path, or for 0 from a solution."""
        return max(self._residual, largest(self._products - mu))

    def active_multipliers(self) -> Array:
        """The multipliers of the bounds that are active: those whose force exceeds their gap."""
        return self._interior.net(self.forces * (self.forces > self.trial.gaps))
