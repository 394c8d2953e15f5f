"""Kinds of steady problem: states against Firedrake's, derivatives against differences."""

import time

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
import pytest
from firedrake import div, dot, ds, dx, grad, inner

from firedrake_models import Expansion, Simulator, SteadyProblem
from firedrake_models.problem import local_values

pytestmark = pytest.mark.usefixtures("quick_compiler")

WELLS = [[0.21, 0.33], [0.72, 0.41], [0.48, 0.83]]
KRYLOV = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-4, "snes_rtol": 1e-3}


def scalar(mesh=None):
    mesh = mesh or fd.UnitSquareMesh(6, 6)
    space = fd.FunctionSpace(mesh, "CG", 1)
    state, test = fd.Function(space), fd.TestFunction(space)
    controls = [fd.Constant(0.5), fd.Constant(0.3)]
    return mesh, state, test, controls, dot(grad(state), grad(test)) * dx


def heated(mesh=None, outputs=None, extra=lambda *_: 0, **keywords):
    mesh, state, test, (a, b), diffusion = scalar(mesh)
    residual = diffusion + (state**3 - 9 * a - 9 * b * mesh.coordinates[0]) * test * dx
    outputs = outputs(mesh, state) if outputs else (state - 0.7) ** 2 * dx
    wall = fd.DirichletBC(state.function_space(), 0, 1)
    residual = residual + extra(mesh, state, test, a)
    return SteadyProblem(residual, state, [a, b], {"misfit": outputs}, wall, **keywords)


def flow(enclosed, given=False):
    mesh = fd.UnitSquareMesh(3, 3)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    state, (v, q) = fd.Function(space), fd.TestFunctions(space)
    (u, p), speed, suction = fd.split(state), fd.Constant(0.5), fd.Constant(0.3)
    residual = (inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    if enclosed:
        bcs = [fd.DirichletBC(space.sub(0), (speed, 0), 4)]
        bcs += [fd.DirichletBC(space.sub(0).sub(0), suction, 3)]
        bcs += [fd.DirichletBC(space.sub(0).sub(1), 0, 3), fd.DirichletBC(space.sub(0), 0, (1, 2))]
    else:
        bcs = [fd.DirichletBC(space.sub(0), (speed, 0), 1)]
        bcs += [fd.DirichletBC(space.sub(0), (0, suction), 3)]
    pressure = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), pressure]) if given else None
    outputs = {"misfit": ((state.subfunctions[0][0] - 0.2) ** 2 + 1e-3 * p**2) * dx}
    return SteadyProblem(residual, state, [speed, suction], outputs, bcs, nullspace)


def nonlinear_dirichlet_data():
    mesh, state, test, (a, b), diffusion = scalar()
    wall = fd.DirichletBC(state.function_space(), fd.sin(a + b * mesh.coordinates[1]) * a, 1)
    residual = diffusion + state**3 * test * dx
    return SteadyProblem(residual, state, [a, b], {"misfit": (state - 0.7) ** 2 * dx}, wall)


def in_wells(mesh, state):
    points = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, WELLS), "DG", 0)
    seen, flux = fd.interpolate(state, points), fd.interpolate(state**2, points)
    return ((seen - 0.7) ** 2 + 0.1 * flux) * dx + 0.1 * state**2 * dx


def interpolated_coefficient():
    mesh, state, test, (a, b), _ = scalar()
    space = state.function_space()
    conductivity = fd.interpolate(fd.exp(a + b * mesh.coordinates[0]), space)
    residual = (conductivity * dot(grad(state), grad(test)) - test) * dx
    outputs = {"misfit": (state - 0.7) ** 2 * dx}
    return SteadyProblem(residual, state, [a, b], outputs, fd.DirichletBC(space, 0, 1))


def neumann(wind=0.0, **keywords):
    mesh, state, test, (a, b), diffusion = scalar()
    x, y = fd.SpatialCoordinate(mesh)
    residual = diffusion + (wind * a * state.dx(0) - a * (x - 0.5) - b * (y - 0.5)) * test * dx
    if wind:
        keywords["nullspace"] = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return SteadyProblem(residual, state, [a, b], {"misfit": (state - x * y) ** 2 * dx}, **keywords)


def multiplier():
    mesh = fd.UnitSquareMesh(6, 6)
    space = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    state, (v, r), a, b = fd.Function(space), fd.TestFunctions(space), *scalar(mesh)[3]
    (u, c), x = fd.split(state), mesh.coordinates[0]
    residual = (dot(grad(u), grad(v)) + (u**3 + c - 9 * a * x) * v + (u - b) * r) * dx
    outputs = {"misfit": ((u - x) ** 2 + 0.01 * c**2) * dx}
    return SteadyProblem(residual, state, [a, b], outputs, fd.DirichletBC(space.sub(0), 0, 1))


def point_source(mesh, state, test, strength):
    points = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, WELLS), "DG", 0)
    ones = fd.assemble(fd.TestFunction(points) * dx)
    return -fd.assemble(fd.interpolate(test, ones))


def extruded():
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(5), 5)
    return heated(mesh, extra=lambda mesh, state, test, _: state**4 * test * fd.ds_v(2))


KINDS = {
    "inflow": lambda: flow(enclosed=False),
    "cavity": lambda: flow(enclosed=True),
    "cavity with its null space": lambda: flow(enclosed=True, given=True),
    "nonlinear Dirichlet data": nonlinear_dirichlet_data,
    "wells": lambda: heated(outputs=in_wells),
    "interpolated coefficient": interpolated_coefficient,
    "Neumann": neumann,
    "Neumann with wind": lambda: neumann(wind=2.0),
    "Neumann by Krylov": lambda: neumann(solver_parameters=KRYLOV),
    "Krylov": lambda: heated(solver_parameters=KRYLOV),
    "multiplier": multiplier,
    "point source": lambda: heated(extra=point_source),
    "extruded": extruded,
}
# The forms of a reduced model take as long to compile as all the others.
WITHOUT_SURROGATE = ("inflow", "interpolated coefficient", "Neumann with wind", "point source")


def differences(function, x, step=1e-4):
    columns = [function(x + step * unit) - function(x - step * unit) for unit in np.eye(len(x))]
    return np.array(columns).T / (2 * step)


def minimum(simulator, solver="tunable_sqp", scale=1.0, weight=1e-3, **keywords):
    m = pyo.ConcreteModel()
    m.u = simulator.variables(**keywords)
    m.pde = simulator.block(m.u)
    cost = weight * sum(u**2 for u in m.u.values())
    m.cost = pyo.Objective(expr=scale * m.pde.outputs["misfit"] + cost)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    simulator.load(m.u)
    return np.array([u.value for u in m.u.values()])


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_match_differences_and_the_optimum_is_stationary(kind):
    simulator = Simulator(KINDS[kind](), surrogate=None if kind in WITHOUT_SURROGATE else "default")
    full, x, weights = simulator.full, np.array([0.6, 0.2]), np.array([1.3])
    hessian = differences(lambda z: weights @ full.jacobian(z), x)
    np.testing.assert_allclose(full.jacobian(x), differences(full.value, x), rtol=1e-5)
    np.testing.assert_allclose(full.hessian(x, weights), hessian, rtol=1e-4, atol=1e-9)
    products = full.hessian_operator(x, weights, gauss_newton=False) @ np.eye(2)
    np.testing.assert_allclose(products, hessian, rtol=1e-4, atol=1e-9)

    found = minimum(simulator)
    np.testing.assert_allclose(differences(full.value, found)[0], -2e-3 * found, atol=2e-6)
    has_reduced_model = not ("Krylov" in kind or kind in ("multiplier", *WITHOUT_SURROGATE))
    assert (simulator.counts()["rom_solves"] > 0) == has_reduced_model


@pytest.mark.parametrize("kind", ["inflow", "nonlinear Dirichlet data", "Krylov"])
def test_the_loaded_state_is_the_one_that_firedrake_finds(kind):
    problem = KINDS[kind]()
    Simulator(problem, surrogate=None).load([0.6, 0.2])
    ours, (residual, _, conditions) = local_values(problem.state), problem.declared
    fd.solve(residual == 0, problem.state.zero(), [condition for condition, _ in conditions])
    np.testing.assert_allclose(ours, local_values(problem.state), atol=1e-6)


def test_a_point_source_loads_the_state_at_its_points():
    mesh, state, test, (a, _), diffusion = scalar()
    residual = diffusion + (state - a) * test * dx + point_source(mesh, state, test, a)
    full = Simulator(SteadyProblem(residual, state, a, {"mean": state * dx})).full
    assert full.value([0.25]) == pytest.approx([len(WELLS) + 0.25])


def test_unbalanced_data_on_a_null_space_that_was_found_are_pointed_out():
    _, state, test, (a, _), diffusion = scalar()
    problem = SteadyProblem(diffusion - a * test * ds(1), state, a, {"size": state**2 * dx})
    with pytest.warns(UserWarning, match="do not balance"):
        Simulator(problem, surrogate=None).full.value([1.0])


def test_a_jacobian_that_is_singular_by_chance_has_no_null_space():
    _, state, test, (a, _), diffusion = scalar()
    residual = diffusion + (a * state - 1) * test * dx
    full = Simulator(SteadyProblem(residual, state, a, {"mean": state * dx}), surrogate=None).full
    assert full._linearisation.null_space(np.zeros(1)).size == 0
    assert full.value([2.0]) == pytest.approx([0.5])


def test_moduli_in_pascals_are_found_from_deflections_in_metres():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    state, test, x = fd.Function(space), fd.TestFunction(space), space.mesh().coordinates[0]
    left, right = fd.Constant(2e11), fd.Constant(2e11)
    residual = fd.conditional(x < 0.5, left, right) * state.dx(0) * test.dx(0) * dx
    seen = 2e5 * (fd.min_value(x, 0.5) / 2.1e11 + fd.max_value(x - 0.5, 0) / 1.7e11)
    outputs, wall = {"misfit": (state - seen) ** 2 * dx}, fd.DirichletBC(space, 0, 1)
    problem = SteadyProblem(residual - 2e5 * test * ds(2), state, [left, right], outputs, wall)
    found = minimum(Simulator(problem, surrogate=None), weight=0, bounds=(5e10, 5e11))
    assert found == pytest.approx([2.1e11, 1.7e11], rel=1e-4)
    assert float(left) == found[0]


def test_making_a_simulator_leaves_the_controls_as_they_are():
    mesh, state, test, (a, _), diffusion = scalar()
    field, mixture = (fd.Function(state.function_space()).assign(0.4) for _ in range(2))
    residual = diffusion + (state - a * field * mixture) * test * dx
    controls = [a, Expansion(mixture, [2.0, mesh.coordinates[0]]), field]
    simulator = Simulator(
        SteadyProblem(residual, state, controls, {"mean": state * dx}), surrogate=None
    )
    m = pyo.ConcreteModel()
    m.u = simulator.variables(bounds=(-1, 1))
    assert [u.value for u in m.u.values()] == pytest.approx([0.5, 0.2, 0] + [0.4] * 49)
    assert m.u[3].bounds == (-1, 1)


def test_the_time_limit_ends_a_build_between_two_newton_steps(monkeypatch):
    simulator, clock = Simulator(heated()), time.perf_counter
    m = pyo.ConcreteModel()
    m.u = simulator.variables(initialize=50.0)
    m.pde = simulator.block(m.u)
    m.cost = pyo.Objective(expr=m.pde.outputs["misfit"])
    counts = simulator.full.counts
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1e4 * counts.newton_steps)
    results = pyo.SolverFactory("tunable_sqp").solve(
        m, options={"time_limit": 1e3}, load_solutions=False
    )
    assert (results.solver.reason, counts.newton_steps) == ("time_limit", 1)
