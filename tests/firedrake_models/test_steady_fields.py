"""Steady problems with a bounded field. A linear program shows that no feasible move descends."""

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
import pytest
from firedrake import dot, dx, grad
from scipy.optimize import linprog

from firedrake_models import Simulator, SteadyProblem

pytestmark = pytest.mark.usefixtures("quick_compiler")


def source(state, test, mesh):
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    cost = ((state - mesh.coordinates[0] / 50) ** 2 + 1e-5 * field**2) * dx
    return (dot(grad(state), grad(test)) - field * test) * dx, field, cost


def heat_sink(state, test, mesh):
    field = fd.Function(state.function_space()).assign(0.4)
    cost = (state + 1e-4 * dot(grad(field), grad(field))) * dx
    return ((1e-3 + field**3) * dot(grad(state), grad(test)) - test) * dx, field, cost


@pytest.mark.parametrize(("forms", "cells", "solves"), [(source, 50, 10), (heat_sink, 20, 80)])
def test_a_bounded_field_with_a_volume_limit_is_optimised(forms, cells, solves):
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    state, walls = fd.Function(space), fd.DirichletBC(space, 0, (1, 4))
    residual, field, cost = forms(state, fd.TestFunction(space), space.mesh())
    outputs = {"cost": cost, "volume": field * dx}
    simulator, m = (
        Simulator(SteadyProblem(residual, state, field, outputs, walls)),
        pyo.ConcreteModel(),
    )
    m.u = simulator.variables(bounds=(0, 1))
    m.pde = simulator.block(m.u)
    m.cost = pyo.Objective(expr=m.pde.outputs["cost"])
    m.limit = pyo.Constraint(expr=m.pde.outputs["volume"] <= 0.4)
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))
    assert simulator.counts()["fom_solves"] <= solves

    x = np.array([u.value for u in m.u.values()])
    slopes, volumes = simulator.full.jacobian(x)
    slopes = slopes / pyo.value(m.cost)
    assert volumes @ x <= 0.4 + 1e-8
    assert slopes @ x == pytest.approx(linprog(slopes, [volumes], 0.4, bounds=(0, 1)).fun, abs=1e-4)
