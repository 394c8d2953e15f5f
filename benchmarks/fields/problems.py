"""The three examples and five more kinds of problem, each taped at a given resolution."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
from checkpoint_schedules import Revolve
from firedrake import div, dot, ds, dx, exp, grad, inner, pi, sin
from firedrake.adjoint import Control, ReducedFunctional, get_working_tape, stop_annotating

from benchmarks.fields.frameworks import front, mantle
from firedrake_models import SteadyProblem

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
Outputs = dict[str, ReducedFunctional]


@dataclass(frozen=True)
class Case:
    """A problem: minimise the first output, with the second at most ``limit``.

    ``accuracy`` is the share of the least value by which a run may miss it.
    """

    taped: Callable[..., Outputs]
    fine: tuple[int, ...]
    coarse: tuple[int, ...]
    bounds: tuple[float | None, float | None] = (None, None)
    limit: float | None = None
    accuracy: float = 1e-3


def example(name: str) -> Callable[..., Outputs]:
    """An example's function that tapes its problem."""
    return lambda *size: runpy.run_path(str(EXAMPLES / f"{name}.py"))["taped"](*size)


def poisson_forms(cells: int, grading: float = 1.0) -> tuple[Any, ...]:
    """The residual, state, control, cost and walls of a source that is constant in each cell."""
    mesh = fd.UnitSquareMesh(cells, cells)
    mesh.coordinates.dat.data[:] **= grading
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    state, test = fd.Function(space), fd.TestFunction(space)
    source = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    wanted = exp(2 * x) * sin(2 * pi * x) * sin(pi * y) / 100
    cost = ((state - wanted) ** 2 + 1e-5 * source**2) * dx(degree=4)
    residual = (dot(grad(state), grad(test)) - source * test) * dx
    return residual, state, source, cost, fd.DirichletBC(space, 0, "on_boundary")


def poisson(cells: int, grading: float = 1.0) -> Outputs:
    """The bounded source, taped."""
    residual, state, source, cost, walls = poisson_forms(cells, grading)
    control = Control(source)
    fd.solve(residual == 0, state, walls, solver_parameters={"snes_type": "ksponly"})
    return {"cost": ReducedFunctional(fd.assemble(cost), control)}


def steady_poisson(cells: int, grading: float = 1.0) -> SteadyProblem:
    """The bounded source, as a steady problem."""
    residual, state, source, cost, walls = poisson_forms(cells, grading)
    return SteadyProblem(residual, state, source, {"cost": cost}, walls)


def coefficient(cells: int) -> Outputs:
    """A log-conductivity from the temperature of an insulated plate, which has a null space."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    solver = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}

    def temperature(logarithm: Any) -> fd.Function:
        state = fd.Function(space)
        fd.solve(
            exp(logarithm) * dot(grad(trial), grad(test)) * dx(degree=2)
            == test * ds(2) - test * ds(1),
            state,
            nullspace=constants,
            transpose_nullspace=constants,
            solver_parameters=solver,
        )
        return state

    with stop_annotating():
        seen = temperature(fd.Function(space).interpolate(sin(2 * pi * x) * sin(pi * y)))
    logarithm = fd.Function(space)
    control = Control(logarithm, riesz_map="H1")
    penalty = 1e-5 * (dot(grad(logarithm), grad(logarithm)) + logarithm**2)
    cost = fd.assemble(((temperature(logarithm) - seen) ** 2 + penalty) * dx)
    return {"cost": ReducedFunctional(cost, control)}


def dirichlet(cells: int) -> Outputs:
    """Blowing and suction through a channel's floor that steer a Stokes flow."""
    mesh = fd.RectangleMesh(2 * cells, cells, 2, 1)
    velocities, (x, y) = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    space = velocities * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), state = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    floor = fd.Function(velocities)
    control = Control(floor)
    walls = [
        fd.DirichletBC(space.sub(0), fd.as_vector([4 * y * (1 - y), 0]), (1, 4)),
        fd.DirichletBC(space.sub(0), floor, 3),
    ]
    stokes = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    fd.solve(stokes == dot(fd.Constant((0, 0)), v) * dx, state, walls)
    miss = fd.split(state)[0] - fd.as_vector([4 * y * (1 - y), sin(pi * x) * (1 - y) / 2])
    cost = fd.assemble(dot(miss, miss) * dx(degree=4) + 1e-2 * dot(floor, floor) * ds(3))
    return {"cost": ReducedFunctional(cost, control)}


def shape(refinements: int) -> Outputs:
    """The shape of a membrane, at first a disc, whose deflection is to match a given one."""
    mesh = fd.UnitDiskMesh(refinements)
    move = fd.Function(mesh.coordinates.function_space())
    control = Control(move, riesz_map="H1")
    penalty = fd.assemble(1e-3 * (inner(grad(move), grad(move)) + dot(move, move)) * dx)
    mesh.coordinates.assign(mesh.coordinates + move)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    trial, test, state = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    rim = fd.DirichletBC(space, 0, "on_boundary")
    fd.solve(dot(grad(trial), grad(test)) * dx == 4 * test * dx, state, rim)
    wanted = 1 - 0.7 * x**2 - 1.3 * y**2 + 0.1 * (x**3 - 3 * x * y**2)
    misfit = fd.assemble((state - wanted) ** 2 * dx(degree=4))
    return {"cost": ReducedFunctional(misfit + penalty, control)}


def initial_state(cells: int, steps: int) -> Outputs:
    """The start of a viscous Burgers flow from its end, with a checkpoint schedule."""
    tape = get_working_tape()
    tape.enable_checkpointing(Revolve(steps, 4))
    mesh = fd.UnitSquareMesh(cells, cells)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    start, now, before = (fd.Function(space) for _ in range(3))
    control, test = Control(start), fd.TestFunction(space)
    change = 4 * steps * (now - before) + now * (now.dx(0) + now.dx(1))
    residual = (change * test + 0.03 * dot(grad(now), grad(test))) * dx
    problem = fd.NonlinearVariationalProblem(residual, now, fd.DirichletBC(space, 0, "on_boundary"))
    solver = fd.NonlinearVariationalSolver(problem)
    cost = fd.assemble(1e-3 * start**2 * dx)
    before.assign(start)
    for step in tape.timestepper(iter(range(steps))):
        solver.solve()
        before.assign(now)
        if step == steps - 1:
            seen = exp(-20 * ((x - 0.6) ** 2 + (y - 0.6) ** 2)) / 2
            cost += fd.assemble((now - seen) ** 2 * dx(degree=4))
    return {"cost": ReducedFunctional(cost, control)}


CASES = {
    "wells": Case(example("source_from_wells"), (96,), (32,), (0, None)),
    "heat-sink": Case(example("heat_sink"), (60,), (30,), (0, 1), limit=0.35, accuracy=3e-2),
    "hot-spot": Case(example("moving_hot_spot"), (32, 16), (12, 8), (-2, 6)),
    "poisson": Case(poisson, (128,), (32,), (-2, 1)),
    "coefficient": Case(coefficient, (128,), (24,)),
    "dirichlet": Case(dirichlet, (24,), (6,)),
    "shape": Case(shape, (6,), (3,)),
    "initial-state": Case(initial_state, (48, 12), (16, 4)),
    "irksome": Case(front, (36, 6), (10, 3)),
    "g-adopt": Case(mantle, (32, 8), (10, 4)),
}
