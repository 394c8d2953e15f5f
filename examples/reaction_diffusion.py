"""Get the most out of an exothermic reactor without overheating its outlet.

The temperature solves a convection-diffusion equation with an exponential source. Eight coils heat
or cool within bounds. With ``--small`` the mesh is coarse.
"""

import firedrake as fd
import pyomo.environ as pyo
from firedrake import dot, ds, dx, exp, grad

from firedrake_models import Simulator, SteadyProblem

COILS = [(0.2 * column, row) for column in (1, 2, 3, 4) for row in (0.3, 0.7)]
INLET, OUTLET = 1, 2


def reactor(cells: int) -> SteadyProblem:
    """The PDE and its outputs on a square with ``cells`` cells a side."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 2)
    temperature, test = fd.Function(space), fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(mesh)
    powers = [fd.Constant(0.0) for _ in COILS]
    heating = sum(
        power * 5 * exp(-50 * ((x - a) ** 2 + (y - b) ** 2))
        for power, (a, b) in zip(powers, COILS, strict=True)
    )
    flow = fd.as_vector([6 * y * (1 - y) * (0.5 + y), 0])
    rate = 0.5 * exp(temperature / (1 + 0.25 * temperature))
    residual = (
        0.1 * dot(grad(temperature), grad(test))
        + (dot(flow, grad(temperature)) - rate - heating) * test
    ) * dx(degree=4) + 0.3 * temperature * test * ds((3, 4))
    outputs = {"conversion": rate * dx(degree=4), "outlet": temperature**2 * ds(OUTLET)}
    return SteadyProblem(residual, temperature, powers, outputs, fd.DirichletBC(space, 0, INLET))


def build_model(simulator: Simulator) -> pyo.ConcreteModel:
    """Conversion less the cost of the coils, with a limit on the outlet's temperature."""
    model = pyo.ConcreteModel()
    model.power = pyo.Var(range(len(COILS)), bounds=(-1, 1), initialize=0)
    model.reactor = simulator.block(model.power)
    cost = 0.05 * sum(power**2 for power in model.power.values())
    model.profit = pyo.Objective(expr=model.reactor.outputs["conversion"] - cost, sense="maximize")
    model.safety = pyo.Constraint(expr=model.reactor.outputs["outlet"] <= 0.5)
    return model


if __name__ == "__main__":
    cells = 24 if fd.PETSc.Options().hasName("--small") else 128
    simulator = Simulator(reactor(cells), coarse=[reactor(cells // 8)])
    model = build_model(simulator)
    results = pyo.SolverFactory("tunable_sqp").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("powers:", [round(power.value, 4) for power in model.power.values()])
    print(simulator.counts())
