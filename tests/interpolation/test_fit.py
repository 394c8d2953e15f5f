import numpy as np
import pytest
from pytest import approx

from pyomo_tunable.interpolation import Fit, nearest_runs


def fitted(function, steps, most_noise=0.0):
    changes = np.array([function(step) - function(0 * step) for step in steps])
    levels = np.full(changes.shape[1], 1e-16), np.full(changes.shape[1], most_noise)
    return Fit(steps, changes[None], levels, np.ones(changes.shape[1]))


def scattered(seed, count, size):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, size)) * 10 ** rng.uniform(-2.5, -0.5, (count, 1))


def test_linear_and_quadratic_outputs_are_found_exactly():
    hessian, slope = np.array([[2.0, 1, 0], [1, -3, 2], [0, 2, 1]]), np.array([1.0, -2, 0.5])
    fit = fitted(
        lambda d: np.array([slope @ d, slope @ d + d @ hessian @ d / 2]), scattered(0, 14, 3)
    )
    far = np.array([0.5, -0.4, 0.3])
    assert fit.polynomial.jacobian(far) == approx(
        np.array([slope, slope + hessian @ far]), abs=1e-5
    )
    assert fit.polynomial.hessian(far, np.array([5.0, 2.0])) == approx(2 * hessian, abs=1e-4)


def test_the_polynomials_derivatives_are_those_of_its_values():
    polynomial = fitted(lambda d: np.exp([d.sum(), d[0] * d[1]]), scattered(1, 12, 2)).polynomial
    at, axes, weights = np.array([0.2, -0.1]), 1e-5 * np.eye(2), np.array([1.0, -2.0])
    slopes = [(polynomial.value(at + h) - polynomial.value(at - h)) / 2e-5 for h in axes]
    bends = [
        weights @ (polynomial.jacobian(at + h) - polynomial.jacobian(at - h)) / 2e-5 for h in axes
    ]
    assert polynomial.jacobian(at) == approx(np.transpose(slopes), abs=1e-6)
    assert polynomial.hessian(at, weights) == approx(np.array(bends), abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_slopes_error_is_about_what_is_estimated(seed):
    waves = np.random.default_rng(seed).normal(size=(3, 4))
    fit = fitted(lambda d: np.sin(waves @ d + 1).sum(keepdims=True), scattered(seed, 12, 4))
    error = fit.polynomial.jacobian(np.zeros(4))[0] - np.cos(1) * waves.sum(axis=0)
    assert 1 / 30 < np.linalg.norm(error) / np.linalg.norm(fit.slope_root(np.ones(1))) < 5


def test_noise_is_told_from_curvature():
    rng = np.random.default_rng(0)
    fit = fitted(
        lambda d: np.exp(d.sum()) + np.array([0, 1e-4 * rng.normal()]), scattered(2, 25, 2), 1.0
    )
    assert fit.noise[0] < 1e-9 and 3e-5 < fit.noise[1] < 5e-4


def test_a_far_run_is_added_where_the_near_ones_miss_a_direction():
    steps = np.vstack([np.outer(np.linspace(0, 0.1, 60), [1, 0, 0]), [[0, 2, 0]]])
    chosen, missing = nearest_runs(steps)
    assert 60 in chosen and 0 not in chosen and len(chosen) < 40
    assert np.abs(missing.ravel()) == approx([0, 0, 1])
