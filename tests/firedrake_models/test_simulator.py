import shutil
from pathlib import Path

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
import pytest
from firedrake import dot, dx, exp, grad

from firedrake_models import Expansion, Simulator, SteadyProblem
from pyomo_tunable import CheckpointError, check_block


def rod(cells, pieces=4, name="misfit", conductivity=0.1):
    """A rod with an exponential heat sink, heated through a piecewise constant source."""
    mesh = fd.UnitIntervalMesh(cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    state, test = fd.Function(space), fd.TestFunction(space)
    source = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    (x,) = fd.SpatialCoordinate(mesh)
    centres = fd.Function(source.function_space()).interpolate(x).dat.data_ro
    fields = [
        fd.Function(source.function_space(), val=1.0 * (np.floor(pieces * centres) == piece))
        for piece in range(pieces)
    ]
    residual = (
        fd.Constant(conductivity) * dot(grad(state), grad(test)) + (exp(state) - 1 - source) * test
    ) * dx(degree=2)
    outputs = {
        name: (state - fd.sin(5 * x)) ** 2 * dx(degree=2),
        "loss": exp(state) * dx(degree=2),
    }
    walls = fd.DirichletBC(space, 0, 1)
    return SteadyProblem(residual, state, Expansion(source, fields), outputs, walls)


def build_model(simulator):
    count = simulator.full.problem.control_count
    model = pyo.ConcreteModel()
    model.u = pyo.Var(range(count), bounds=(-2, 2), initialize=0)
    model.rod = simulator.block(model.u)
    cost = 1e-2 / count * sum(u**2 for u in model.u.values())
    model.cost = pyo.Objective(expr=model.rod.outputs["misfit"] + cost)
    model.limit = pyo.Constraint(expr=model.rod.outputs["loss"] <= 1.1)
    return model


def optimum(simulator, solver="tunable_sqp", **options):
    model = build_model(simulator)
    results = pyo.SolverFactory(solver).solve(model, options=options)
    pyo.assert_optimal_termination(results)
    return pyo.value(model.cost)


@pytest.fixture(scope="module")
def problem():
    return rod(400)


@pytest.fixture(scope="module")
def reference(problem):
    simulator = Simulator(problem, surrogate=None)
    return optimum(simulator, "tunable_ipopt", tol=1e-9), simulator.counts()["fom_solves"]


def test_a_coarse_mesh_reaches_ipopt_s_optimum_in_a_third_of_its_solves(problem, reference):
    simulator = Simulator(problem, coarse=[rod(40)])
    assert optimum(simulator) == pytest.approx(reference[0], abs=1e-7)
    counts = simulator.counts()
    assert counts["fom_solves"] <= reference[1] / 3
    assert min(counts["coarse_solves"], counts["rom_solves"], counts["rom_size"]) > 0


@pytest.mark.parametrize(
    ("surrogate", "hessian"),
    [("default", "exact"), ("default", "gauss-newton"), ("default", None), (None, "exact")],
)
def test_every_choice_of_surrogate_and_hessian_reaches_it(problem, reference, surrogate, hessian):
    simulator = Simulator(problem, surrogate=surrogate, hessian=hessian)
    assert optimum(simulator) == pytest.approx(reference[0], abs=1e-7)


def test_a_simulator_serves_a_second_solve(problem, reference):
    simulator = Simulator(problem, coarse=[rod(40)])
    optimum(simulator)
    assert optimum(simulator) == pytest.approx(reference[0], abs=1e-7)


def test_with_many_controls_the_fine_mesh_gets_few_sensitivities():
    problem = rod(1200, pieces=120)
    expected = optimum(Simulator(problem, surrogate=None), "tunable_ipopt", tol=1e-10)
    for coarse in ([], [rod(120, pieces=120)]):
        simulator = Simulator(problem, coarse)
        sensitivities, widths = simulator.full.sensitivities, []

        def counted(x, directions=None, sensitivities=sensitivities, widths=widths):
            widths.append(len(x) if directions is None else directions.shape[1])
            return sensitivities(x, directions)

        simulator.full.sensitivities = counted
        assert optimum(simulator) == pytest.approx(expected, abs=1e-7)
        assert max(widths, default=0) < 60
        assert widths or coarse


def product_of_controls(cells):
    """All sensitivities vanish at zero controls."""
    space = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
    state, test = fd.Function(space), fd.TestFunction(space)
    first, second = fd.Constant(0.0), fd.Constant(0.0)
    residual = (fd.inner(grad(state), grad(test)) - first * second * test) * dx
    outputs = {"misfit": (state - 0.1) ** 2 * dx}
    return SteadyProblem(residual, state, [first, second], outputs, fd.DirichletBC(space, 0, 1))


def rubber_sheet(cells):
    """A vector state on quadrilaterals, with a stress that UFL derives from an energy."""
    mesh = fd.UnitSquareMesh(cells, cells, quadrilateral=True)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    state, test, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(mesh)
    load = Expansion(fd.Function(space), [fd.as_vector([1, 0 * x[0]]), fd.as_vector([0, x[0]])])
    stretch = fd.variable(fd.Identity(2) + grad(state))
    swelling = fd.ln(fd.det(stretch))
    stress = fd.diff(fd.tr(stretch.T * stretch) / 2 - swelling + swelling**2, stretch)
    residual = (fd.inner(stress, grad(test)) - dot(load.function, test)) * dx(degree=2)
    outputs = {"misfit": ((state[1] - 0.2 * x[0]) ** 2 + state[0] ** 2) * dx}
    return SteadyProblem(residual, state, load, outputs, fd.DirichletBC(space, 0, 1))


@pytest.mark.parametrize("declare", [product_of_controls, rubber_sheet])
def test_other_kinds_of_problem_reach_the_full_model_s_optimum_in_fewer_solves(declare):
    problem, found = declare(24), []
    for simulator in (Simulator(problem, [declare(6)]), Simulator(problem, surrogate=None)):
        model = pyo.ConcreteModel()
        model.u = pyo.Var(range(2), initialize=0)
        model.pde = simulator.block(model.u)
        cost = 1e-3 * sum((u - 0.1) ** 2 for u in model.u.values())
        model.cost = pyo.Objective(expr=model.pde.outputs["misfit"] + cost)
        pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(model))
        found.append((pyo.value(model.cost), simulator.counts()["fom_solves"]))
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-10)
    assert found[0][1] < found[1][1]


def test_a_resumed_solve_repeats_no_full_solve(problem, tmp_path):
    path = tmp_path / "checkpoint"
    first, second = (Simulator(problem, coarse=[rod(40)]) for _ in range(2))
    assert optimum(first, checkpoint=path) == optimum(second, checkpoint=path)
    assert second.counts()["fom_solves"] == second.counts()["coarse_solves"] == 0


def test_a_checkpoint_whose_moved_models_have_no_adjoints_resumes(problem, reference, tmp_path):
    path = shutil.copy(Path(__file__).with_name("moved_models.checkpoint"), tmp_path)
    simulator = Simulator(problem, coarse=[rod(12)])
    assert optimum(simulator, checkpoint=path) == pytest.approx(reference[0], abs=1e-7)
    assert simulator.counts()["fom_solves"] == 0


def test_the_block_passes_the_checker(problem):
    assert check_block(build_model(Simulator(problem, coarse=[rod(40)])).rod).passed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"surrogate": "pod"}, "surrogate must be one of"),
        (lambda: {"hessian": True}, "hessian must be one of"),
        (lambda: {"coarse": [rod(40, pieces=2)]}, "other controls"),
        (lambda: {"coarse": [rod(40, name="error")]}, "other outputs"),
        (lambda: {"coarse": [rod(80), rod(40)]}, "coarsest first"),
    ],
)
def test_bad_arguments_are_named(problem, arguments, message):
    with pytest.raises(ValueError, match=message):
        Simulator(problem, **arguments())


def test_a_wrong_number_of_inputs_is_refused(problem):
    model = pyo.ConcreteModel()
    model.u = pyo.Var(range(3))
    with pytest.raises(ValueError, match="4 controls, but 3 inputs"):
        Simulator(problem, surrogate=None).block(model.u)


def test_a_checkpoint_from_other_physics_is_refused(tmp_path):
    path = tmp_path / "checkpoint"
    optimum(Simulator(rod(40), surrogate=None), checkpoint=path)
    other = Simulator(rod(40, conductivity=0.101), surrogate=None)
    with pytest.raises(CheckpointError, match="identity"):
        optimum(other, checkpoint=path)
    assert other.counts()["fom_solves"] == 0
