"""How the work grows with the number of controls, and what the default surrogate costs."""

import gc
import resource
import time
from typing import Any

import firedrake as fd
import pyomo.environ as pyo
from firedrake import dot, ds, dx, grad

from benchmarks.fields.problems import CASES, steady_poisson
from benchmarks.fields.race import Level, ours
from firedrake_models import Simulator, SteadyProblem

CELLS = (23, 71, 224)


def megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def growth(cells: int, grading: float) -> dict[str, Any]:
    """The Poisson source on one mesh, always with the same coarse one. Needs a new process."""
    case = CASES["poisson"]
    coarse = Level(case, (16, grading))
    ours(Level(case, (17, grading)), [coarse], 60)
    before = megabytes()
    fine = Level(case, (cells, grading))
    unit, for_tape = fine.unit(), megabytes() - before
    row = ours(fine, [coarse], 300)
    return row | {
        "controls": fine.start.size,
        "unit": unit,
        "tape": for_tape,
        "peak": megabytes() - before,
    }


def heat_sink(cells: int) -> SteadyProblem:
    """SIMP with a density at each node, and a penalty on its gradient."""
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    state, density, test = (
        fd.Function(space),
        fd.Function(space).assign(0.4),
        fd.TestFunction(space),
    )
    residual = ((1e-3 + 0.999 * density**3) * dot(grad(state), grad(test)) - test) * dx
    outputs = {
        "cost": (state + 1e-4 * dot(grad(density), grad(density))) * dx,
        "volume": density * dx,
    }
    return SteadyProblem(residual, state, density, outputs, fd.DirichletBC(space, 0, (1, 4)))


def strip(cells: int) -> SteadyProblem:
    """A neo-Hookean strip that six tractions are to bend into a given shape."""
    mesh = fd.RectangleMesh(6 * cells, cells, 6, 1)
    space, x = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)[0]
    state, test, loads = (
        fd.Function(space),
        fd.TestFunction(space),
        [fd.Constant(0.0) for _ in range(6)],
    )
    stretch = fd.Identity(2) + grad(state)
    swelling = fd.ln(fd.det(stretch))
    energy = (fd.tr(stretch.T * stretch) / 2 - swelling + 2 * swelling**2) * dx(degree=4)
    traction = sum(load * fd.exp(-4 * (x - i - 0.5) ** 2) for i, load in enumerate(loads))
    residual = fd.derivative(energy, state, test) - traction * test[1] * ds(4, degree=4)
    cost = (state[1] - 0.06 * x**2 + 0.2 * fd.sin(x)) ** 2 * dx(degree=4)
    return SteadyProblem(residual, state, loads, {"cost": cost}, fd.DirichletBC(space, 0, 1))


STEADY = {
    "poisson, 5,000 cells": (steady_poisson, 50, None, (-2, 1)),
    "poisson, 45,000 cells, coarse mesh": (steady_poisson, 150, 32, (-2, 1)),
    "heat sink, 441 densities": (heat_sink, 20, None, (0, 1)),
    "heat sink, 6,561 densities, coarse mesh": (heat_sink, 80, 20, (0, 1)),
    "strip, 6 tractions": (strip, 10, None, (None, None)),
    "strip, 6 tractions, coarse mesh": (strip, 10, 2, (None, None)),
}


def steady(name: str, surrogate: str | None, tee: bool = False) -> dict[str, Any]:
    """One of the ``STEADY`` problems, from the making of the simulator on."""
    declare, cells, coarse_cells, bounds = STEADY[name]
    problem, coarse = declare(cells), [declare(coarse_cells)] if coarse_cells else []
    Simulator(problem, coarse, surrogate).compile()
    gc.collect()
    began = time.process_time()
    simulator = Simulator(problem, coarse, surrogate)
    model = pyo.ConcreteModel()
    model.u = simulator.variables(bounds=bounds)
    model.pde = simulator.block(model.u)
    model.cost = pyo.Objective(expr=model.pde.outputs["cost"])
    if "volume" in model.pde.outputs:
        model.limit = pyo.Constraint(expr=model.pde.outputs["volume"] <= 0.4)
    results = pyo.SolverFactory("tunable_sqp").solve(model, tee=tee, options={"time_limit": 60})
    found = {"status": results.solver.reason, "cost": pyo.value(model.cost)}
    return found | {"seconds": time.process_time() - began, **simulator.counts()}
