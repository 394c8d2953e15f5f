"""Problems whose equations are written by libraries on top of Firedrake."""

from typing import Any

import firedrake as fd
from firedrake import cos, dot, dx, exp, grad, pi, sin
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating


def front(cells: int, steps: int) -> dict[str, ReducedFunctional]:
    """The growth rate that shapes a Fisher-KPP front, with Irksome's two-stage Radau IIA."""
    from irksome import Dt, MeshConstant, RadauIIA, TimeStepper

    mesh = fd.UnitSquareMesh(cells, cells)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    rate, test, numbers = fd.Function(space).assign(3.0), fd.TestFunction(space), MeshConstant(mesh)
    control = Control(rate, riesz_map="H1")
    density = fd.Function(space).interpolate(exp(-10 * (x**2 + y**2)) / 2)
    time, step = numbers.Constant(0.0), numbers.Constant(1 / steps)
    change = Dt(density) - rate * density * (1 - density)
    residual = (change * test + 0.05 * dot(grad(density), grad(test))) * dx
    stepper = TimeStepper(residual, RadauIIA(2), time, step, density)
    for _ in range(steps):
        stepper.advance()
        time.assign(time + step)
    wanted = 0.9 * exp(-1.5 * x**2 - 4 * y**2)
    penalty = 1e-5 * (dot(grad(rate), grad(rate)) + (rate - 3) ** 2)
    cost = fd.assemble((density - wanted) ** 2 * dx(degree=4) + penalty * dx)
    return {"cost": ReducedFunctional(cost, control)}


def mantle(cells: int, steps: int) -> dict[str, ReducedFunctional]:
    """The first temperature of a convecting mantle from its last, with G-ADOPT's solvers."""
    import gadopt

    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    mesh.cartesian = True
    (x, y), scalars = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "CG", 1)
    flows = fd.VectorFunctionSpace(mesh, "CG", 2) * scalars
    slip = {1: {"ux": 0}, 2: {"ux": 0}, 3: {"uy": 0}, 4: {"uy": 0}}
    constants = gadopt.create_stokes_nullspace(flows, closed=True)

    def last_temperature(anomaly: Any) -> fd.Function:
        flow, temperature = fd.Function(flows), fd.Function(scalars)
        plates = [fd.DirichletBC(scalars, 1.0, 3), fd.DirichletBC(scalars, 0.0, 4)]
        temperature.project(1 - y + anomaly, bcs=plates)
        physics = gadopt.BoussinesqApproximation(fd.Constant(1e4))
        heat = gadopt.EnergySolver(
            temperature,
            fd.split(flow)[0],
            physics,
            fd.Constant(6e-3 / steps),
            gadopt.ImplicitMidpoint,
            bcs={3: {"T": 1.0}, 4: {"T": 0.0}},
        )
        stokes = gadopt.StokesSolver(
            flow, physics, temperature, bcs=slip, nullspace=constants, transpose_nullspace=constants
        )
        for _ in range(steps):
            stokes.solve()
            heat.solve()
        return temperature

    with stop_annotating():
        plume = sin(pi * y) * (
            0.1 * cos(pi * x) + 0.2 * exp(-30 * ((x - 0.6) ** 2 + (y - 0.3) ** 2))
        )
        seen = last_temperature(fd.Function(scalars).interpolate(plume))
    anomaly = fd.Function(scalars)
    control = Control(anomaly, riesz_map="H1")
    penalty = 1e-4 * dot(grad(anomaly), grad(anomaly)) + 1e-3 * anomaly**2
    cost = fd.assemble(((last_temperature(anomaly) - seen) ** 2 + penalty) * dx)
    return {"cost": ReducedFunctional(cost, control)}
