"""Grade a plate's conductivity so that its temperature follows a given pattern.

The logarithm of the conductivity is bilinear on a grid of 15 by 15 nodes, which makes 225 controls.
With ``--small`` the mesh is coarse.
"""

from itertools import product

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
from firedrake import dot, dx, exp, grad, pi, sin

from firedrake_models import Expansion, Simulator, SteadyProblem

INTERVALS = 14
NODES = list(product(range(INTERVALS + 1), repeat=2))


def plate(cells: int) -> SteadyProblem:
    """The PDE and its output on a square with ``cells`` cells a side."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 2)
    temperature, test = fd.Function(space), fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(mesh)
    along, across = (fd.Function(space).interpolate(z).dat.data_ro_with_halos for z in (x, y))

    def hat(coordinates: np.ndarray, node: int) -> np.ndarray:
        return np.maximum(0, 1 - abs(node - INTERVALS * coordinates))

    log_conductivity = fd.Function(space)
    fields = [fd.Function(space, val=hat(along, i) * hat(across, j)) for i, j in NODES]
    design = Expansion(log_conductivity, fields)
    residual = (exp(log_conductivity) * dot(grad(temperature), grad(test)) - 20 * test) * dx(
        degree=4
    )
    pattern = sin(pi * x) * sin(pi * y) * (2 + sin(2 * pi * x) * sin(2 * pi * y))
    outputs = {"misfit": (temperature - pattern) ** 2 * dx(degree=4)}
    walls = fd.DirichletBC(space, 0, "on_boundary")
    return SteadyProblem(residual, temperature, design, outputs, walls)


def build_model(simulator: Simulator) -> pyo.ConcreteModel:
    """The misfit plus a penalty on jumps between neighbouring nodes."""
    model = pyo.ConcreteModel()
    model.design = design = pyo.Var(NODES, bounds=(-2, 2), initialize=0)
    model.plate = simulator.block(design)
    roughness = sum(
        (design[i, j] - design[i - 1, j]) ** 2 + (design[j, i] - design[j, i - 1]) ** 2
        for i, j in NODES
        if i > 0
    )
    model.cost = pyo.Objective(expr=100 * model.plate.outputs["misfit"] + 0.002 * roughness)
    return model


if __name__ == "__main__":
    cells = 42 if fd.PETSc.Options().hasName("--small") else 84
    simulator = Simulator(plate(cells), coarse=[plate(INTERVALS)])
    model = build_model(simulator)
    results = pyo.SolverFactory("tunable_sqp").solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    print("misfit:", pyo.value(model.plate.outputs["misfit"]))
    print(simulator.counts())
