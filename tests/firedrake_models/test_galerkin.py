from dataclasses import replace

import numpy as np
import pytest

from firedrake_models.boussinesq import Boussinesq
from firedrake_models.full import FullModel
from firedrake_models.galerkin import GalerkinBuilder
from pyomo_tunable import CheckpointError, Request

CONTROLS, DIRECTION = 0.3 * np.random.default_rng(1).standard_normal((2, 34))
REQUEST = Request(CONTROLS, np.zeros(2), np.zeros(2))


@pytest.fixture(scope="module")
def problem():
    return Boussinesq(100, 20000, refinement=2).problem


@pytest.fixture(scope="module")
def truth(problem):
    return FullModel(problem)


@pytest.fixture(scope="module")
def builder(problem):
    return GalerkinBuilder(FullModel(problem))


@pytest.fixture(scope="module")
def reduced(builder):
    return builder(REQUEST)


def test_the_model_is_exact_to_first_order_where_it_was_built(truth, problem):
    reduced = (builder := GalerkinBuilder(FullModel(problem)))(REQUEST)
    weights = np.array([1.0, 0.2])
    np.testing.assert_allclose(reduced.value(CONTROLS), truth.value(CONTROLS), rtol=1e-9)
    np.testing.assert_allclose(reduced.jacobian(CONTROLS), truth.jacobian(CONTROLS), atol=1e-7)
    expected = truth.gauss_newton_hessian(CONTROLS, weights)
    np.testing.assert_allclose(reduced.hessian(CONTROLS, weights), expected, atol=1e-6)
    assert reduced.error(CONTROLS).max() < 1e-9
    # A state, 2 adjoints and 34 sensitivities for each of three parts, and as many supremizers.
    assert builder.size == 4 * 37


def test_taylor_remainder_away_from_the_snapshots_is_of_second_order(reduced):
    x = CONTROLS + 0.5 * DIRECTION
    value, slope = reduced.value(x), reduced.jacobian(x) @ DIRECTION
    wide, narrow = (reduced.value(x + h * DIRECTION) - value - h * slope for h in (2e-3, 1e-3))
    np.testing.assert_allclose(np.log2(wide / narrow), 2, atol=0.05)


def test_the_error_is_of_third_order_and_the_estimate_is_a_constant_times_it(truth, reduced):
    points = [CONTROLS + distance * DIRECTION for distance in (0.03, 0.3)]
    errors = np.array([abs(reduced.value(x) - truth.value(x)) for x in points])
    near, far = np.array([reduced.error(x) for x in points]) / errors
    np.testing.assert_allclose(np.log10(errors[1] / errors[0]), 3, atol=0.2)
    np.testing.assert_allclose(near, far, rtol=0.3)
    assert np.all((near > 0.1) & (near < 10))


def test_a_refinement_is_exact_at_the_cauchy_point_too(truth, builder, reduced):
    trial = CONTROLS + DIRECTION
    refined = builder(replace(REQUEST, refinements=1, trial=trial, previous=reduced))
    assert abs(reduced.value(trial) - truth.value(trial)).max() > 1e-5
    for x in (CONTROLS, trial):
        np.testing.assert_allclose(refined.value(x), truth.value(x), rtol=1e-7)


def test_a_refinement_after_a_refused_step_returns_to_the_iterate(truth, builder, reduced):
    refused = builder(replace(REQUEST, x=CONTROLS + DIRECTION, previous=reduced))
    refined = builder(replace(REQUEST, refinements=1, trial=CONTROLS + 0.1, previous=refused))
    np.testing.assert_allclose(refined.value(CONTROLS), truth.value(CONTROLS), rtol=1e-9)


def test_a_restored_model_is_the_same_and_needs_no_full_solve(problem, builder, reduced):
    full, x = FullModel(problem), CONTROLS - 0.2 * DIRECTION
    saved = builder.save(reduced)
    restored = GalerkinBuilder(full).restore(saved, REQUEST)
    np.testing.assert_allclose(restored.value(x), reduced.value(x), rtol=1e-9)
    assert full.counts.solves == 0
    saved["rows_per_rank"] = np.array([10, 20])
    with pytest.raises(CheckpointError, match="30 unknowns on 2 ranks"):
        builder.restore(saved, REQUEST)
