"""What the solver learns of a block's Hessians, against the known ones."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

from pyomo_tunable.result import Status
from pyomo_tunable.sqp.step import quasi_newton
from pyomo_tunable.sqp.step.quasi_newton import QuasiNewton


def learned(hessians, steps, sizes):
    estimate = QuasiNewton(*hessians.shape[:2])
    for step in steps:
        estimate.add(step, hessians @ step, sizes)
    return estimate


def symmetric(rng, *shape):
    half = rng.normal(size=(*shape, shape[-1]))
    return half + np.swapaxes(half, -1, -2)


@pytest.mark.parametrize("seed", range(3))
def test_outputs_that_are_curved_in_few_inputs_are_learned_in_few_steps(seed):
    rng, hessians = np.random.default_rng(seed), np.zeros((20, 40, 40))
    for hessian, count in zip(hessians, rng.integers(0, 5, 20), strict=True):
        hessian[np.ix_(*[rng.permutation(40)[:count]] * 2)] = symmetric(rng, count)
    sizes, step, weights = rng.uniform(0.1, 10, 40), rng.normal(size=40), rng.normal(size=20)
    estimate = learned(hessians, rng.normal(size=(5, 40)), sizes)
    assert estimate.each(sizes) == approx(hessians, abs=1e-6)
    assert estimate.matrix(weights, sizes) == approx(np.tensordot(weights, hessians, 1), abs=1e-5)
    assert estimate.bends(step, sizes) == approx(hessians @ step @ step / 2, abs=1e-5)


def test_a_sum_of_parabolas_is_learned_in_two_steps_whatever_their_sizes():
    rng = np.random.default_rng(0)
    hessians, sizes = np.diag(10 ** rng.uniform(-1, 1, 30))[None], rng.uniform(0.5, 2, 30)
    estimate = learned(hessians, rng.uniform(0.5, 1, (2, 30)), sizes)
    assert estimate.each(sizes) == approx(hessians, abs=1e-4)


def test_too_many_outputs_are_learned_as_their_weighted_sum(monkeypatch):
    monkeypatch.setattr(quasi_newton, "MAX_UPDATED_ENTRIES", 100)
    rng, sizes = np.random.default_rng(0), np.ones(4)
    hessians, weights = symmetric(rng, 50, 4), rng.normal(size=50)
    estimate = learned(hessians, rng.normal(size=(5, 4)), sizes)
    assert estimate.matrix(weights, sizes) == approx(np.tensordot(weights, hessians, 1), abs=1e-6)
    assert not estimate.bends(sizes, sizes).any()


def test_steps_along_a_curved_constraint_are_not_rejected(solve_box):
    """The example of the Maratos effect, whose every plain step raises the merit."""
    result = solve_box(
        [np.cos(1), np.sin(1)],
        lambda x: [20 * (x @ x - 1) - x[0], x @ x],
        lambda x: [40 * x - [1, 0], 2 * x],
        ranges=[(1, 1)],
    )
    assert (result.status, result.x) == (Status.OPTIMAL, approx([1, 0], abs=1e-6))
    near = [step for step in result.history if np.hypot(*step.x - [1, 0]) < 0.5]
    assert len(near) >= 3
    assert np.diff([step.costs.simulations for step in near]).max() == 1


def test_the_nearest_points_on_a_fitted_circle(solve_box):
    """The start is the objective's minimum, has a zero by round-off, and all rows share inputs."""
    angles = np.pi * np.arange(12) / 6
    data = np.array([np.cos(angles), np.sin(angles)]) * (2 + 0.3 * np.cos(3 * angles))
    data[1, 6] = 1e-10

    def value(x):
        points = x[3:].reshape(2, -1)
        misses = ((points - x[:2, None]) ** 2).sum(axis=0) - x[2] ** 2
        return np.append(((points - data) ** 2).sum(), misses)

    def jacobian(x):
        return np.imag([value(x + step) for step in 1e-100j * np.eye(x.size)]).T * 1e100

    circle = optimize.least_squares(lambda c: np.hypot(*data - c[:2, None]) - c[2], [0.5, 0, 1])
    result = solve_box(np.append([0.5, 0, 1], data), value, jacobian, ranges=[(0, 0)] * 12)
    assert (result.status, result.objective) == (Status.OPTIMAL, approx(2 * circle.cost))
    assert result.costs.simulations <= 25
