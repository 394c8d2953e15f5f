import numpy as np
import pytest

from firedrake_models import Expansion, SteadyProblem
from firedrake_models.full import FullModel
from firedrake_models.problem import local_values
from pyomo_tunable import EvaluationError

import firedrake as fd  # isort: skip
from firedrake import ds, dx, grad, inner  # isort: skip

BRATU_TURNING_POINT = 3.513830719


@pytest.fixture(scope="module")
def tangled():
    """Every kind of control, entering the residual and the outputs nonlinearly."""
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 1)
    state, test, conductivity = fd.Function(space), fd.TestFunction(space), fd.Function(space)
    rate = fd.Constant(0.0)
    residual = (
        fd.exp(conductivity) * inner(grad(state), grad(test)) * dx
        + (fd.sin(rate) * fd.exp(state) - 3) * test * dx
    )
    outputs = {"bulk": (state**3 + rate**2 * conductivity * state) * dx, "edge": state**2 * ds(2)}
    controls = [rate, Expansion(conductivity, [x, x * y])]
    return SteadyProblem(residual, state, controls, outputs, fd.DirichletBC(space, y, 1))


@pytest.fixture(scope="module")
def line():
    space = fd.FunctionSpace(fd.UnitIntervalMesh(64), "CG", 2)
    return fd.Function(space), fd.TestFunction(space), fd.DirichletBC(space, 0, "on_boundary")


@pytest.fixture(scope="module")
def bratu(line):
    state, test, walls = line
    strength = fd.Function(fd.FunctionSpace(state.function_space().mesh(), "R", 0))
    residual = (state.dx(0) * test.dx(0) - strength * fd.exp(state) * test) * dx
    return SteadyProblem(residual, state.assign(0), strength, {"mean": state * dx}, walls)


def central_differences(function, x, step=1e-4):
    columns = [function(x + step * unit) - function(x - step * unit) for unit in np.eye(len(x))]
    return np.array(columns).T / (2 * step)


def test_the_state_is_the_one_firedrake_finds(tangled):
    x = np.array([0.7, -0.5, 1.0])
    state = FullModel(tangled).solve(x)
    tangled.assign(tangled.initial_state, x)
    fd.solve(
        tangled.residual == 0, tangled.state, tangled.bcs, solver_parameters={"snes_rtol": 1e-13}
    )
    np.testing.assert_allclose(state, local_values(tangled.state), atol=1e-10)


def test_derivatives_match_finite_differences(tangled):
    model, x, weights = FullModel(tangled), np.array([0.7, -0.5, 1.0]), np.array([1.3, -0.4])
    jacobian = central_differences(model.value, x)
    hessian = central_differences(lambda z: weights @ model.jacobian(z), x)
    np.testing.assert_allclose(model.jacobian(x), jacobian, rtol=1e-6)
    np.testing.assert_allclose(model.hessian(x, weights), hessian, rtol=1e-6)
    sensitivities = central_differences(model.solve, x)
    np.testing.assert_allclose(model.sensitivities(x), sensitivities, atol=1e-6)


def test_curvature_along_chosen_directions_is_the_projected_hessian(tangled):
    model, x, weights = FullModel(tangled), np.array([0.7, -0.5, 1.0]), np.array([1.3, -0.4])
    directions = np.random.default_rng(0).standard_normal((3, 2))
    moves, adjoint = model.sensitivities(x, directions), model.adjoints(x) @ weights
    curvature = model.assembler.curvature(model.solve(x), x, weights, adjoint, moves, directions)
    expected = directions.T @ model.hessian(x, weights) @ directions
    np.testing.assert_allclose(curvature, expected, rtol=1e-7)


def test_derivatives_do_not_depend_on_the_point_evaluated_last(tangled):
    x, elsewhere, weights = np.array([0.7, -0.5, 1.0]), np.array([0.2, 1.0, -1.0]), np.ones(2)
    fresh, used = FullModel(tangled), FullModel(tangled)
    used.value(x)
    used.hessian(elsewhere, weights)
    np.testing.assert_allclose(used.jacobian(x), fresh.jacobian(x), rtol=1e-8)
    used.jacobian(elsewhere)
    np.testing.assert_allclose(used.hessian(x, weights), fresh.hessian(x, weights), rtol=1e-8)
    assert used.counts.solves == 2


def test_a_nearby_point_and_its_jacobian_need_no_new_factorisation(tangled):
    model, x = FullModel(tangled), np.array([0.7, -0.5, 1.0])
    model.factorise(model.solve(x), x)
    before = model.counts.factorizations
    jacobian = model.jacobian(x + 0.01)
    assert model.counts.factorizations == before
    np.testing.assert_allclose(jacobian, FullModel(tangled).jacobian(x + 0.01), rtol=1e-8)


def test_loose_tolerances_save_back_solves_and_are_met(tangled):
    x, truth, work = np.array([0.7, -0.5, 1.0]), FullModel(tangled), []
    for tolerance in (1e-3, 1e-8):
        model = FullModel(tangled)
        model.tolerance = tolerance
        model.factorise(truth.solve(x + 0.1), x + 0.1)
        found = model.solve(x, truth.solve(x + 0.1)), model.jacobian(x)
        for ours, true in zip(found, (truth.solve(x), truth.jacobian(x)), strict=True):
            assert np.linalg.norm(ours - true) <= tolerance * np.linalg.norm(true)
        work.append(model.counts.back_solves)
    assert work[0] < work[1]


def test_a_loose_solve_is_finished_on_demand_and_counted_once(tangled):
    x, model, truth = np.array([0.7, -0.5, 1.0]), FullModel(tangled), FullModel(tangled)
    miss = np.linalg.norm(model.solve(x, tolerance=1e-2) - truth.solve(x))
    assert 1e-9 < miss / np.linalg.norm(truth.solve(x)) < 1e-2
    assert not model.has_solved(x)
    np.testing.assert_allclose(model.value(x), truth.value(x), rtol=1e-10)
    assert model.counts.solves == 1


def test_a_linear_problem_is_factorised_once_however_many_controls_it_has(line):
    state, test, walls = line
    source = fd.Function(state.function_space())
    residual = (state.dx(0) * test.dx(0) - source * test) * dx
    model = FullModel(SteadyProblem(residual, state, source, {"square": state**2 * dx}, walls))
    x, weights = np.ones(129), np.ones(1)
    # The state is x (1 - x) / 2, and the output is a quadratic form in the source.
    assert model.value(x)[0] == pytest.approx(1 / 120)
    assert model.jacobian(2 * x) @ x == pytest.approx(4 / 120)
    assert x @ model.hessian(3 * x, weights) @ x == pytest.approx(2 / 120)
    assert x @ model.gauss_newton_hessian(x, weights) @ x == pytest.approx(2 / 120)
    assert not model.gauss_newton_hessian(x, -weights).any()
    assert model.counts.factorizations == 1


def test_a_failure_leaves_the_last_good_state(bratu):
    model, good = FullModel(bratu), np.array([BRATU_TURNING_POINT - 0.01])
    state = model.solve(good).copy()
    with pytest.raises(EvaluationError, match="continuation stopped"):
        model.value(np.array([BRATU_TURNING_POINT + 0.01]))
    np.testing.assert_array_equal(local_values(bratu.state), state)
    np.testing.assert_allclose(model.jacobian(good), FullModel(bratu).jacobian(good), rtol=1e-6)


@pytest.mark.parametrize("guess", [np.nan, 1e3])
def test_a_useless_prediction_is_survived(bratu, guess):
    model, x = FullModel(bratu), np.array([1.0])
    model.predictor = lambda _: np.full_like(bratu.initial_state, guess)
    assert model.value(x) == pytest.approx(FullModel(bratu).value(x))


def test_continuation_reaches_what_damped_newton_cannot(line):
    state, test, _ = line
    load = fd.Constant(0.0)
    residual = (fd.exp(state) - load) * test * dx
    model = FullModel(SteadyProblem(residual, state.assign(0), load, {"mean": state * dx}))
    model.value(np.array([1.0]))
    # The first Newton step from zero is 499, and every damping of it overshoots.
    model.gives_up_early = True
    with pytest.raises(EvaluationError, match="No damped Newton step"):
        model.value(np.array([500.0]))
    model.gives_up_early = False
    assert model.value(np.array([500.0]))[0] == pytest.approx(np.log(500))


def test_controls_of_the_wrong_length_are_refused(tangled):
    with pytest.raises(ValueError, match="has 3 controls"):
        FullModel(tangled).value(np.zeros(4))
