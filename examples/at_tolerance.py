"""Steer a Van der Pol oscillator, integrating only as accurately as the solver asks.

    position' = velocity,   velocity' = (1 - position**2) velocity - position + force(t)

The inputs are the force's coefficients in cosines. The integrator's work is its number of calls of
the right-hand side, and the same problem at one tight tolerance is solved for comparison.
"""

from functools import lru_cache

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy.integrate import solve_ivp

from pyomo_tunable import AtTolerance, EvaluationError, TunableBlock

Array = NDArray[np.float64]
DURATION = 5.0
MODES = 6
OUTPUTS = ["position", "velocity", "cost"]


class Oscillator:
    """Integrates the states and their sensitivities, and adds up the work."""

    def __init__(self) -> None:
        self.work = 0

    def simulate(self, force: Array, tolerance: float) -> tuple[Array, Array, float]:
        """The outputs, their Jacobian, and a number in proportion to their error."""

        def rates(time: float, states: Array) -> Array:
            table = states.reshape(3, 1 + MODES)
            (position, velocity, _), modes = table[:, 0], np.cos(frequencies * time)
            push, damping = force @ modes, 1 - position**2
            result = np.empty_like(table)
            result[0] = table[1]
            result[1, 0] = damping * velocity - position + push
            result[1, 1:] = damping * table[1, 1:] - (2 * position * velocity + 1) * table[0, 1:]
            result[1, 1:] += modes
            result[2, 0] = position**2 + velocity**2 + push**2
            result[2, 1:] = 2 * (position * table[0, 1:] + velocity * table[1, 1:] + push * modes)
            return result.ravel()

        frequencies = np.pi / DURATION * np.arange(MODES)
        start = np.zeros(3 * (1 + MODES))
        start[0] = 1.0
        solution = solve_ivp(rates, (0, DURATION), start, rtol=tolerance, atol=tolerance)
        self.work += solution.nfev
        if not solution.success:
            raise EvaluationError(solution.message)
        final = solution.y[:, -1].reshape(3, 1 + MODES)
        return final[:, 0], final[:, 1:], tolerance


def steering_model(oscillator: Oscillator, fixed: float | None = None) -> pyo.ConcreteModel:
    """The cheapest way to rest. With ``fixed``, every integration has that tolerance."""
    m = pyo.ConcreteModel()
    m.force = pyo.Var(range(MODES), bounds=(-2, 2), initialize=0.0)
    if fixed is None:
        m.ode = TunableBlock(m.force, OUTPUTS, surrogate=AtTolerance(oscillator.simulate))
    else:
        run = lru_cache(lambda *force: oscillator.simulate(np.array(force), fixed))
        m.ode = TunableBlock(m.force, OUTPUTS, lambda x: run(*x)[0], lambda x: run(*x)[1])
    m.cost = pyo.Objective(expr=m.ode.outputs["cost"])
    m.rest = pyo.Constraint(OUTPUTS[:2], rule=lambda m, state: m.ode.outputs[state] == 0)
    return m


if __name__ == "__main__":
    for label, fixed in (("as asked", None), ("always 1e-9", 1e-9)):
        oscillator = Oscillator()
        model = steering_model(oscillator, fixed)
        pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(model))
        print(f"Tolerance {label}: cost {pyo.value(model.cost):.8f}, work {oscillator.work}")
