from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import avg, dot, dS, ds, dx, exp, grad, jump

from firedrake_models import Expansion, SteadyProblem
from firedrake_models.boussinesq import Boussinesq
from firedrake_models.full import FullModel
from firedrake_models.reduced import ReducedBuilder
from firedrake_models.reduced.basis import field_owners
from firedrake_models.reduced.integrand import Integrand
from firedrake_models.reduced.terms import systematic_sample
from pyomo_tunable import CheckpointError, EvaluationError, Request


def flow():
    return Boussinesq(100, 20000, refinement=2).problem


def radiating_plate(cells=6):
    """Nonlinear in the cells, on the boundary and in a control, with a control in an output."""
    mesh = fd.UnitSquareMesh(cells, cells)
    space = fd.FunctionSpace(mesh, "CG", 1)
    state, test = fd.Function(space), fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(mesh)
    stiffness, power, slope = (fd.Constant(0.0) for _ in range(3))
    residual = (
        exp(stiffness * x) * dot(grad(state), grad(test)) * dx(degree=1)
        - (0.5 * exp(state) + 1 + power + slope * y) * test * dx(degree=1)
        + state**3 * test * ds(2, degree=1)
    )
    outputs = {
        "heat": (state**2 + power**2 * state) * dx(degree=1),
        "edge": fd.sin(state) * ds(2, degree=1),
    }
    walls = fd.DirichletBC(space, 0, 1)
    return SteadyProblem(residual, state, [stiffness, power, slope], outputs, walls)


def upwind_transport():
    """A discontinuous state with a nonlinear flux across the interior facets."""
    mesh = fd.UnitSquareMesh(4, 4)
    space = fd.FunctionSpace(mesh, "DG", 0)
    state, test = fd.Function(space), fd.TestFunction(space)
    x, y = fd.SpatialCoordinate(mesh)
    source = Expansion(fd.Function(space), [x, y])
    drift = 0.05 * avg(state**2) * fd.FacetNormal(mesh)[0]("+")
    residual = (jump(state) + drift) * jump(test) * dS + (state - 1 - source.function) * test * dx
    return SteadyProblem(residual, state, source, {"moment": x * state**2 * dx(degree=1)})


def request_at(x, outputs):
    return Request(x, np.ones(outputs), np.ones(outputs))


class Case:
    def __init__(self, problem):
        self.x, self.direction = 0.3 * np.random.default_rng(1).standard_normal(
            (2, problem.control_count)
        )
        self.weights = np.linspace(1.0, 0.3, len(problem.outputs))
        self.truth, self.full = FullModel(problem), FullModel(problem)
        self.builder = ReducedBuilder(self.full, [], "exact")
        self.request = request_at(self.x, len(problem.outputs))
        self.model = self.builder(self.request)

    def miss(self, model, distance):
        point = self.x + distance * self.direction
        return np.abs(model.value(point) - self.truth.value(point))


@pytest.fixture(scope="module")
def boussinesq():
    return Case(flow())


@pytest.fixture(scope="module")
def plate():
    return Case(radiating_plate())


@pytest.fixture(scope="module")
def transport():
    return Case(upwind_transport())


@pytest.fixture(params=["boussinesq", "plate", "transport"])
def case(request):
    return request.getfixturevalue(request.param)


def test_the_model_agrees_with_the_full_one_to_second_order_where_it_was_built(case):
    model, truth, x = case.model, case.truth, case.x
    np.testing.assert_allclose(model.value(x), truth.value(x), rtol=1e-10)
    np.testing.assert_allclose(model.jacobian(x), truth.jacobian(x), atol=1e-9)
    np.testing.assert_allclose(
        model.hessian(x, case.weights), truth.hessian(x, case.weights), atol=1e-8
    )
    assert not model.error(x).any()


def test_the_derivatives_are_those_of_the_reduced_values_away_from_the_centre(case):
    model, x, step = case.model, case.x + case.direction, 1e-4 * case.direction[::-1]
    slope = (model.value(x + step) - model.value(x - step)) / 2
    np.testing.assert_allclose(model.jacobian(x) @ step, slope, rtol=1e-5)
    change = case.weights @ (model.jacobian(x + step) - model.jacobian(x - step)) / 2
    product = model.hessian(x, case.weights) @ step
    assert np.linalg.norm(product - change) <= 1e-5 * np.linalg.norm(change)


def test_the_error_and_its_estimate_fall_at_least_with_the_third_power_of_the_distance(case):
    far, near = (case.miss(case.model, distance).sum() for distance in (0.4, 0.1))
    assert far > 4**2.6 * near
    for distance, error in ((0.4, far), (0.1, near)):
        estimate = case.model.error(case.x + distance * case.direction).sum()
        assert error / 10 < estimate < 10 * error


def test_the_nonlinear_terms_make_the_model_better_than_a_quadratic(case):
    truth, x, step = case.truth, case.x, 2 * case.direction
    quadratic = case.weights @ (truth.value(x) + truth.jacobian(x) @ step)
    quadratic += step @ truth.hessian(x, case.weights) @ step / 2
    true = case.weights @ truth.value(x + step)
    assert abs(case.weights @ case.model.value(x + step) - true) < abs(quadratic - true) / 2


def test_the_gauss_newton_hessian_is_close_to_the_full_model_s(boussinesq):
    model = ReducedBuilder(boussinesq.full, [], "gauss-newton")(boussinesq.request)
    expected = boussinesq.truth.gauss_newton_hessian(boussinesq.x, boussinesq.weights)
    error = model.hessian(boussinesq.x, boussinesq.weights) - expected
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(expected)


def test_a_refinement_lowers_the_error_at_the_trial_point_without_a_full_solve(plate):
    trial, solves = plate.x + 3 * plate.direction, plate.full.counts.solves
    refined = plate.builder(
        replace(plate.request, refinements=1, trial=trial, previous=plate.model)
    )
    assert plate.full.counts.solves == solves
    assert plate.miss(refined, 3).sum() < plate.miss(plate.model, 3).sum() / 5


def test_a_nearby_iterate_needs_one_correction_and_no_solve(boussinesq):
    full, truth = FullModel(boussinesq.full.problem), boussinesq.truth
    builder = ReducedBuilder(full, [], "exact")
    first, x = builder(boussinesq.request), boussinesq.x + 0.03 * boussinesq.direction
    first.error(x)
    before = replace(full.counts)
    second = builder(replace(boussinesq.request, x=x, previous=first))
    assert full.counts == replace(before, back_solves=before.back_solves + 2)
    old, new = (np.linalg.norm(m.jacobian(x) - truth.jacobian(x)) for m in (first, second))
    assert new < old / 10
    assert (np.abs(second.value(x) - truth.value(x)) < 10 * second.error(x)).all()

    again = replace(boussinesq.request, x=x, refinements=1, trial=x, previous=second)
    third = builder(again)
    assert full.counts.solves == before.solves + 1
    np.testing.assert_allclose(third.value(x), truth.value(x), rtol=1e-10)
    np.testing.assert_allclose(third.jacobian(x), truth.jacobian(x), atol=1e-8)


def test_a_moved_model_owns_up_to_its_error_far_from_its_tangent():
    case = Case(flow())
    x = case.x + 1e-3 * case.direction
    case.model.value(x)
    moved = case.builder(replace(case.request, x=x, previous=case.model))
    assert moved.tangent is not None
    assert (moved.error(case.x + 3 * case.direction) > case.miss(moved, 3) / 2).all()


class TwoMeshes:
    """The first model on the plate's finer mesh, after one on a mesh of ``cells`` by ``cells``."""

    def __init__(self, plate, cells):
        self.problems = radiating_plate(cells), radiating_plate(24)
        self.coarse, self.full = map(FullModel, self.problems)
        self.builder = ReducedBuilder(self.full, [self.coarse], "exact")
        self.request = replace(
            plate.request,
            tolerance=np.zeros(2),
            refinements=1,
            trial=plate.x,
            previous=self.builder(plate.request),
        )
        self.model = self.builder(self.request)


@pytest.fixture(scope="module")
def moved(plate):
    return TwoMeshes(plate, 4)


def test_a_coarse_model_moved_to_the_fine_mesh_beats_the_fine_tangent(plate, moved):
    model, truth, x = moved.model, FullModel(moved.problems[1]), plate.x
    assert model.projection.full is moved.coarse
    assert moved.full.counts.factorizations == 1
    np.testing.assert_allclose(model.value(x), truth.value(x), rtol=1e-7)
    slip, gap = (
        np.linalg.norm(m.jacobian(x) - truth.jacobian(x)) for m in (model, moved.request.previous)
    )
    assert slip < gap / 100

    point, step = x + plate.direction, 1e-4 * plate.direction[::-1]
    error = np.abs(model.value(point) - truth.value(point)).sum()
    tangent = truth.value(x) + truth.jacobian(x) @ plate.direction
    assert error < np.abs(tangent - truth.value(point)).sum() / 5
    assert error / 10 < model.error(point).sum() < 10 * error
    slope = (model.value(point + step) - model.value(point - step)) / 2
    np.testing.assert_allclose(model.jacobian(point) @ step, slope, rtol=1e-5)


def test_a_refinement_of_a_moved_model_has_the_fine_curvature(plate, moved):
    trial = plate.x + plate.direction
    again = replace(plate.request, refinements=2, trial=trial, previous=moved.model)
    refined = moved.builder(again)
    np.testing.assert_allclose(
        refined.hessian(plate.x, plate.weights), moved.full.hessian(plate.x, plate.weights)
    )


def test_a_far_step_gets_the_fine_mesh_a_model_of_its_own(plate, monkeypatch):
    meshes = TwoMeshes(plate, 4)
    monkeypatch.setattr("firedrake_models.reduced.builder.MISS_TO_BORROW", 0.0)
    x = plate.x + 0.3 * plate.direction
    own = meshes.builder(replace(plate.request, x=x, previous=meshes.model))
    assert own.projection.full is meshes.full
    np.testing.assert_allclose(own.value(x), FullModel(meshes.problems[1]).value(x), rtol=1e-10)


def test_the_error_of_a_middle_mesh_is_measured(plate):
    models = [FullModel(radiating_plate(cells)) for cells in (6, 12, 48)]
    builder = ReducedBuilder(models[-1], models[:-1], "exact")
    first = builder(plate.request)
    middle = builder(replace(plate.request, refinements=1, trial=plate.x, previous=first))
    assert models[-1].counts.solves == 0
    true = np.abs(middle.value(plate.x) - models[-1].value(plate.x))
    np.testing.assert_allclose(middle.error(plate.x), true, rtol=0.3)
    true = np.linalg.norm(middle.jacobian(plate.x) - models[-1].jacobian(plate.x), axis=1)
    np.testing.assert_allclose(middle.jacobian_error(plate.x), true, rtol=0.3)


def test_a_moved_model_is_restored_without_a_solve_on_either_mesh(plate, moved):
    coarse, full = map(FullModel, moved.problems)
    saved = moved.builder.save(moved.model)
    restored = ReducedBuilder(full, [coarse], "exact").restore(saved, moved.request)
    point = plate.x + plate.direction
    for name in ("value", "jacobian", "error", "jacobian_error"):
        expected = getattr(moved.model, name)(point)
        np.testing.assert_allclose(getattr(restored, name)(point), expected, rtol=1e-8)
    assert coarse.counts.solves == full.counts.solves == 0


def test_the_online_model_is_the_same_size_on_a_finer_mesh_and_never_touches_it():
    sizes = []
    for cells in (32, 64):
        case = Case(radiating_plate(cells))
        online = case.model.projection.model
        assert case.miss(case.model, 1).max() < 1e-3
        case.full.assembler = case.full.problem = None
        point = case.x - case.direction
        assert np.isfinite(case.model.hessian(point, case.weights)).all()
        cell_terms = [term for term in online._terms if len(term.centre) > cells]
        sizes.append((online.size, [len(term.centre) for term in cell_terms]))
    assert sizes[0] == sizes[1]


def test_a_restored_model_is_the_saved_one_and_costs_no_full_solve(boussinesq):
    fresh = boussinesq.builder(boussinesq.request)
    saved = boussinesq.builder.save(fresh)
    full = FullModel(boussinesq.full.problem)
    restored = ReducedBuilder(full, [], "exact").restore(saved, boussinesq.request)
    point = boussinesq.x + 0.7 * boussinesq.direction
    np.testing.assert_allclose(restored.value(point), fresh.value(point), rtol=1e-11)
    np.testing.assert_allclose(restored.jacobian(point), fresh.jacobian(point), atol=1e-11)
    np.testing.assert_allclose(restored.error(point), fresh.error(point), rtol=1e-6)
    assert full.counts.solves == 0


def test_snapshots_of_other_meshes_are_refused(plate):
    saved = plate.builder.save(plate.model)
    other = ReducedBuilder(FullModel(radiating_plate(3)), [], "exact")
    with pytest.raises(CheckpointError, match="same mesh"):
        other.restore(saved, plate.request)
    with pytest.raises(CheckpointError, match="coarse meshes"):
        other.restore(saved | {"level": np.array(2)}, plate.request)


def test_controls_without_a_reduced_solution_are_a_failed_evaluation(plate):
    with pytest.raises(EvaluationError):
        plate.model.value(np.array([0.0, 1e4, 0.0]))
    np.testing.assert_allclose(plate.model.value(plate.x), plate.truth.value(plate.x))


def test_the_tolerance_decides_on_the_mesh(plate):
    full = FullModel(radiating_plate(12))
    builder = ReducedBuilder(full, [FullModel(plate.full.problem)], "exact")
    loose = builder(plate.request)
    rejected = builder(replace(plate.request, x=plate.x + plate.direction, previous=loose))
    again = replace(plate.request, tolerance=np.zeros(2), refinements=1, previous=rejected)
    builder(replace(again, trial=plate.x + plate.direction))
    assert full.counts.solves == 0
    assert builder(replace(again, trial=plate.x)).level == 1
    assert (np.abs(loose.value(plate.x) - full.value(plate.x)) < 10 * loose.error(plate.x)).all()
    tight = replace(plate.request, tolerance=np.full(2, 1e-9))
    for request in (tight, replace(tight, refinements=1, trial=plate.x, previous=loose)):
        np.testing.assert_allclose(builder(request).value(plate.x), full.value(plate.x), rtol=1e-12)


def test_only_the_nonlinear_part_of_an_integrand_is_kept(plate):
    state = plate.full.problem.state
    test, x = fd.TestFunction(state.function_space()), fd.SpatialCoordinate(plate.full.problem.mesh)
    linear = fd.sin(x[0]) * dot(grad(state), grad(test))
    assert not Integrand(linear, [state]).features
    integrand = Integrand(linear + x[1] * fd.max_value(state, 0) * test, [state])
    assert (integrand.features, integrand.tests, integrand.data) == ([state], [test], [x[1]])
    np.testing.assert_array_equal(integrand.fluxes(np.array([[2.0, 3.0], [-1.0, 3.0]])), [[6], [0]])
    with pytest.raises(NotImplementedError, match="BesselJ"):
        Integrand(fd.bessel_J(1, state) * test, [state])


def test_convection_is_quadratic_and_a_kink_is_not(plate):
    state = plate.full.problem.state
    test = fd.TestFunction(state.function_space())
    assert Integrand(state * state.dx(0) * test, [state]).is_quadratic
    for flux in (state**3, exp(state), state * abs(state), fd.max_value(state, 0) ** 2):
        assert not Integrand(flux * test, [state]).is_quadratic


def test_a_multiplier_shares_the_basis_of_the_field_that_it_constrains():
    assert field_owners(3, {(0, 0), (0, 1), (1, 0), (0, 2), (2, 0), (2, 2)}) == [0, 0, 2]
    assert field_owners(2, {(0, 1), (1, 0)}) == [0, 1]


def test_the_sample_has_the_size_asked_for_and_integrates_a_peak():
    x = (np.arange(20000) + 0.5) / 20000
    weights, peak = np.full(x.size, 1 / x.size), np.exp(-1e5 * (x - 0.3) ** 2)
    chosen, probabilities = systematic_sample(weights * peak, weights, 200)
    assert len(chosen) == 200
    for values in (peak, x**2):
        sampled = (weights * values)[chosen] @ (1 / probabilities)
        assert sampled == pytest.approx(weights @ values, rel=0.03)
