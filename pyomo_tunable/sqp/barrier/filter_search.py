"""The barrier method's line search: a step must lower the violation or the barrier function."""

import numpy as np

from pyomo_tunable.arrays import EPSILON, largest
from pyomo_tunable.sqp.barrier.interior import Interior, State, Trial
from pyomo_tunable.sqp.barrier.newton import Direction, NewtonSystem
from pyomo_tunable.sqp.barrier.program import Program

# gamma_theta, gamma_phi and eta_phi: the least progress that counts.
VIOLATION_MARGIN, MERIT_MARGIN, ARMIJO = 1e-5, 1e-8, 1e-8
# s_theta and s_phi, of the switching condition.
VIOLATION_POWER, SLOPE_POWER = 1.1, 2.3
# theta_max over the first violation, and the first violation over theta_min.
VIOLATION_RANGE = 1e4
MAX_SECOND_ORDER_STEPS = 4
# After this many shortened steps in a row, one is taken in full: a watchdog without a way back.
SHORTENED = 5


class FilterSearch:
    """Keeps the filter: the pairs of violation and barrier function that a point must beat."""

    def __init__(
        self, program: Program, interior: Interior, newton: NewtonSystem, first: Trial
    ) -> None:
        self._program, self._interior, self._newton = program, interior, newton
        self._usual = max(1.0, first.violation)
        self._filter: list[tuple[float, float]] = []
        self._shortened = 0

    def forget(self) -> None:
        """Empties the filter, as each new mu requires."""
        self._filter = []

    def remember(self, trial: Trial, mu: float) -> None:
        """Forbids a return to this point."""
        self._filter.append(_corner(trial, mu))

    def admits(self, trial: Trial, mu: float) -> bool:
        """Whether the point beats every pair."""
        return trial.violation <= VIOLATION_RANGE * self._usual and all(
            _beats(trial, mu, corner) for corner in self._filter
        )

    def search(self, state: State, mu: float) -> tuple[Trial, Direction, float] | None:
        """An acceptable point, with its direction and step length; ``None`` if there is none."""
        origin = state.trial
        direction = self._newton.direction(state, mu, origin.constraints)
        gradient = state.gradient + mu * self._interior.barrier_gradient(origin.gaps)
        fall, alpha = -float(gradient @ direction.step), direction.longest
        if not np.isfinite(fall):
            return None
        if largest(direction.step / (1 + np.abs(origin.v))) < 10 * EPSILON:
            return self._along(origin, direction, alpha), direction, alpha
        if self._shortened >= SHORTENED:
            self._shortened, trial = -SHORTENED, self._along(origin, direction, alpha)
            self.forget()
            if self.admits(trial, mu):
                return trial, direction, alpha
        # Above this step length, the barrier function alone judges a nearly feasible point.
        switch, shortest = np.inf, VIOLATION_MARGIN
        if fall > 0:
            if origin.violation <= self._usual / VIOLATION_RANGE:
                switch = origin.violation**VIOLATION_POWER / np.float64(fall) ** SLOPE_POWER
            shortest = min(shortest, MERIT_MARGIN * origin.violation / fall, switch)

        def accepts(trial: Trial) -> bool:
            level = origin.merit(mu)
            descends = alpha > switch and (
                trial.merit(mu) <= level - ARMIJO * alpha * fall + 10 * EPSILON * abs(level)
            )
            improves = descends if alpha > switch else _beats(trial, mu, _corner(origin, mu))
            if not (improves and self.admits(trial, mu)):
                return False
            if not descends:
                self.remember(origin, mu)
            return True

        while True:
            trial = self._along(origin, direction, alpha)
            if accepts(trial):
                self._shortened = self._shortened + 1 if alpha < direction.longest else 0
                return trial, direction, alpha
            if alpha == direction.longest and origin.violation <= trial.violation < np.inf:
                missed, share = origin.constraints, alpha
                for _ in range(MAX_SECOND_ORDER_STEPS):
                    missed, before = share * missed + trial.constraints, trial.violation
                    bent = self._newton.direction(state, mu, missed)
                    trial, share = self._along(origin, bent, bent.longest), bent.longest
                    if accepts(trial):
                        return trial, bent, share
                    if not trial.violation < 0.99 * before:
                        break
            alpha /= 2
            if alpha < max(0.05 * shortest, 1e-14):
                return None

    def _along(self, origin: Trial, direction: Direction, alpha: float) -> Trial:
        return Trial.at(self._program, self._interior, origin.v + alpha * direction.step)


def _corner(trial: Trial, mu: float) -> tuple[float, float]:
    merit = trial.merit(mu)
    margin = MERIT_MARGIN * trial.violation - 10 * EPSILON * abs(merit)
    return (1 - VIOLATION_MARGIN) * trial.violation, merit - margin


def _beats(trial: Trial, mu: float, corner: tuple[float, float]) -> bool:
    return trial.violation <= corner[0] or trial.merit(mu) <= corner[1]
