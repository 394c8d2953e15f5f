"""Ordinary differential equations, by SciPy and Cantera. The work is the integrator's steps."""

from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.ladders.case import Array, Case, Run
from examples.at_tolerance import MODES, Oscillator


def oscillator() -> Case:
    """examples/at_tolerance.py: steer a Van der Pol oscillator to rest."""

    def simulate(x: Array, tolerance: float) -> Run:
        ode = Oscillator()
        return *ode.simulate(x, tolerance)[:2], ode.work

    limits: Any = {0: (0, 0), 1: (0, 0)}
    problem = [0.0] * MODES, (-2, 2), lambda x, y: y[2], limits
    return Case("tolerance", True, simulate, [1e-2, 1e-4], *problem)


def batch_reactor() -> Case:
    """Five temperatures, in K, for the most B in A -> B -> C, on fixed steps of second order."""
    knots = np.linspace(0, 3600, 5)

    def simulate(x: Array, steps: int) -> Run:
        def rates(time: float, flat: Array) -> Array:
            hats = np.maximum(1 - np.abs(time - knots) / knots[1], 0)
            heat, amounts = hats @ x, flat.reshape(2, 6)
            first, second = 1.1 * np.exp(-2500 / heat), 172 * np.exp(-5000 / heat)
            a, b = amounts[:, 0]
            made = first * a * np.r_[a, 2 * amounts[0, 1:] + a * 2500 / heat**2 * hats]
            lost = second * np.r_[b, amounts[1, 1:] + b * 5000 / heat**2 * hats]
            return np.r_[-made, made - lost]

        step, loose = 3600 / steps, {"rtol": 1e9, "atol": 1e9}
        found = solve_ivp(
            rates, (0, 3600), np.eye(12)[0], "RK23", first_step=step, max_step=step, **loose
        )
        final = found.y[:, -1].reshape(2, 6)
        return final[:, 0], final[:, 1:], found.nfev

    problem: Any = [340.0] * 5, (298, 398), lambda x, y: -y[1], {0: (None, 0.22)}
    return Case("levels", True, simulate, [8, 32, 128, 512], *problem)


def _flight(x: Array, wind: float, mass: float, tolerance: float) -> Run:
    def rates(time: float, state: Array) -> list[float]:
        forward, upward = state[2] - wind, state[3]
        speed = np.hypot(forward, upward) / mass
        drag, lift = 5e-4 + 1e-9 * x[2] ** 2, 2e-6 * x[2]
        along, up = -drag * forward - lift * upward, lift * forward - drag * upward
        return [state[2], state[3], speed * along, speed * up - 9.81]

    def lands(time: float, state: Array) -> float:
        return state[1]

    lands.terminal, lands.direction = True, -1  # type: ignore[attr-defined]
    first = [0, 0.01, x[0] * np.cos(np.radians(x[1])), x[0] * np.sin(np.radians(x[1]))]
    found = solve_ivp(rates, (0, 60), first, events=lands, rtol=tolerance, atol=tolerance)
    return np.array([found.y[0, -1], found.t[-1]]), None, found.nfev


def _golf(kind: str, simulate: Any, fidelities: Any) -> Case:
    bounds = [20, 3, 10], [90, 60, 500]
    problem: Any = [50.0, 30.0, 150.0], bounds, lambda x, y: x[0] ** 2, {0: (150, None)}
    return Case(kind, False, simulate, fidelities, *problem)


def golf() -> Case:
    """The gentlest drive that carries 150 m: its speed, angle and spin."""
    return _golf("tolerance", lambda x, tolerance: _flight(x, 0, 0.046, tolerance), [1e-3, 1e-5])


def golf_in_wind() -> Case:
    """The same as a mean over 64 winds, in rising order."""
    winds = np.sort(np.random.default_rng(0).normal(0, 4, 64))
    return _golf("average", lambda x, wind: _flight(x, wind, 0.046, 1e-7), winds)


@cache
def _gas(mechanism: str) -> Any:
    import cantera

    return cantera.Solution(mechanism, transport_model=None)


def _burn(x: Array, mechanism: str, tolerance: float) -> Run:
    """Hydrogen in air after 2 ms at constant pressure: the temperature, and the hydroxyl left."""
    import cantera

    gas = _gas(mechanism)
    gas.TPX = x[0], x[1], "N2:1"  # a run that failed may have left any composition
    gas.set_equivalence_ratio(x[2], "H2", "O2:1, N2:3.76")
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
    network = cantera.ReactorNet([reactor])
    network.rtol, network.atol, network.max_steps = tolerance, 1e-6 * tolerance, 5000
    try:
        network.advance(2e-3)
    except cantera.CanteraError:  # as at a loose tolerance
        failed = np.full(2, np.nan)
        return failed, None, network.solver_stats["rhs_evals"] * gas.n_reactions
    work = network.solver_stats["rhs_evals"] * gas.n_reactions
    return np.array([gas.T, gas["OH"].X[0]]), None, work


def _burner(kind: str, simulate: Any, fidelities: Any) -> Case:
    def price(x: Any, y: Any) -> Any:
        return ((x[0] - 1000) / 200) ** 2 + (x[1] / 2e5) ** 2 + 3 * x[2] + 300 * y[1]

    bounds = [1100, 5e4, 0.2], [1600, 5e5, 0.9]
    problem: Any = [1400.0, 2e5, 0.7], bounds, price, {0: (2300, None)}
    return Case(kind, False, simulate, fidelities, *problem)


def burner_tolerance() -> Case:
    """A hydrogen burner's inlet temperature, pressure and richness, by CVODES at a tolerance."""
    return _burner("tolerance", lambda x, tol: _burn(x, "h2o2.yaml", tol), [1e-3, 1e-5])


def burner_mechanisms() -> Case:
    """The same, with a mechanism of 29 reactions as the cheap model of GRI-Mech's 325."""
    mechanisms = ["h2o2.yaml", "gri30.yaml"]
    return _burner("cheap", lambda x, mechanism: _burn(x, mechanism, 1e-11), mechanisms)
