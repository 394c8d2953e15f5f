"""A flowsheet with a black-box reactor, beside IPOPT and Pyomo's trust-region method.

Fresh A and a recycle enter a cooled plug-flow reactor, in which A -> B -> C. A column takes out the
product B and the waste C, and returns most of the unreacted A. The reactor is a simulation; the
mixer, the column, the purge and the economics are algebra.
"""

import io
from contextlib import redirect_stdout
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_tunable import LowFidelity, TunableBlock, compare

OUTPUTS = ("a", "b", "temperature")
STEPS, COARSE_STEPS = 200, 12


def rate_constants(temperature: Any, exp: Any = np.exp) -> tuple[Any, Any]:
    """Arrhenius' law for the two reactions."""
    warmth = 1 / 3.5 - 1 / temperature
    return 6 * exp(40 * warmth), exp(70 * warmth)


def reactor(x: Any, steps: int = STEPS) -> np.ndarray:
    """The outlet's flows of A and B (kmol/h) and its temperature (100 K), by Runge-Kutta steps."""
    flow, volume, coolant = x

    def change(state: np.ndarray) -> np.ndarray:
        a, b, temperature = state
        first, second = rate_constants(temperature)
        wanted, waste = first * a / flow, second * b / flow
        heating = (0.4 * wanted + 0.2 * waste - 8 * (temperature - coolant)) / flow
        return volume / steps * np.array([-wanted, wanted - waste, heating])

    state = np.array([flow, 0 * flow, 3.2 + 0 * flow])
    for _ in range(steps):
        first = change(state)
        second = change(state + first / 2)
        third = change(state + second / 2)
        state = state + (first + 2 * second + 2 * third + change(state + third)) / 6
    return state


def sensitivities(x: Any, steps: int = STEPS) -> np.ndarray:
    """The reactor's Jacobian, by complex steps."""
    return reactor(np.array(x)[:, None] + 1e-30j * np.eye(3), steps).imag / 1e-30


def flowsheet() -> pyo.ConcreteModel:
    """The model, short of the equations that tie the outlet to the reactor."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(0, 20), initialize=8)
    m.flow = pyo.Var(bounds=(5, 40), initialize=12)
    m.volume = pyo.Var(bounds=(0.5, 6), initialize=2)
    m.coolant = pyo.Var(bounds=(2.9, 3.7), initialize=3.2)
    m.recycle = pyo.Var(bounds=(0, None), initialize=4)
    m.inlet = [m.flow, m.volume, m.coolant]
    return m


def connect(m: pyo.ConcreteModel, outlet: Any) -> pyo.ConcreteModel:
    """Adds what depends on the reactor's outlet."""
    m.mixer = pyo.Constraint(expr=m.flow == m.feed + m.recycle)
    m.purge = pyo.Constraint(expr=m.recycle == 0.9 * outlet["a"])
    m.demand = pyo.Constraint(expr=outlet["b"] <= 8)
    m.column_limit = pyo.Constraint(expr=outlet["temperature"] <= 3.4)
    costs = 1.0 * m.feed + 0.8 * m.volume**0.7 + 0.15 * m.recycle
    m.profit = pyo.Objective(expr=2.5 * outlet["b"] - costs, sense=pyo.maximize)
    return m


def with_block() -> pyo.ConcreteModel:
    """The reactor as one block. A coarse integration is its surrogate."""
    m = flowsheet()
    coarse = LowFidelity(
        lambda x: reactor(x, COARSE_STEPS), lambda x: sensitivities(x, COARSE_STEPS)
    )
    m.reactor = TunableBlock(m.inlet, OUTPUTS, reactor, sensitivities, surrogate=coarse)
    return connect(m, m.reactor.outputs)


def isothermal(constraint: Any, call: Any) -> Any:
    """contrib.trustregion's cheap model, as algebra: a reactor at the coolant's temperature."""
    flow, volume, coolant = call.args[:3]
    wanted, waste = rate_constants(coolant, pyo.exp)
    a, decayed = (flow * pyo.exp(-rate * volume / flow) for rate in (wanted, waste))
    outlet = {"a": a, "b": wanted / (wanted - waste) * (decayed - a), "temperature": coolant}
    return outlet[constraint.index()]


def trust_region() -> str:
    """Solves the flowsheet with ``contrib.trustregion``, which gets a cache as well.

    It hands its subproblem solver ``keepfiles``, which Pyomo's ``cyipopt`` solver refuses. So it
    reaches IPOPT through ``tunable_ipopt`` here.
    """
    simulate, differentiate = cache(reactor), cache(sensitivities)
    m = flowsheet()
    m.outlet = pyo.Var(OUTPUTS, initialize=3)
    m.reactor = pyo.Constraint(OUTPUTS)
    for row, name in enumerate(OUTPUTS):
        function = pyo.ExternalFunction(
            lambda *x, row=row: simulate(x)[row],
            lambda x, fixed, row=row: list(differentiate(tuple(x))[row]),
        )
        m.add_component(f"reactor_{name}", function)
        m.reactor[name] = m.outlet[name] == function(*m.inlet)
    method = pyo.SolverFactory("trustregion")
    with redirect_stdout(io.StringIO()) as log:  # it displays the whole model
        solved = method.solve(connect(m, m.outlet), m.inlet, isothermal, solver="tunable_ipopt")
    # The solved copy of the model minimises the negative profit.
    verdict = log.getvalue().partition("\n")[0]
    return (
        f"contrib.trustregion: profit {-pyo.value(solved.profit):.9e} after "
        f"{simulate.cache_info().misses} simulations and {differentiate.cache_info().misses} "
        f"Jacobians. {verdict}"
    )


if __name__ == "__main__":
    exact = ("tunable_sqp", {"use_surrogates": False})
    solvers = {"tunable_sqp": "tunable_sqp", "no surrogate": exact, "IPOPT": "tunable_ipopt"}
    print(compare(with_block(), solvers), end="\n\n")
    print(trust_region())
