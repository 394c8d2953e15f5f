import zlib
from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_tunable import EvaluationError, LowFidelity, Request, check_block, compare


def build(valley, builder, x, previous=None):
    exact = SimpleNamespace(value=valley.value, jacobian=valley.jacobian)
    return builder(Request(np.array(x), np.ones(2), np.ones(2), previous=previous, exact=exact))


def solve(valley, cheap):
    return valley.solve(value=valley.value, jacobian=valley.jacobian, surrogate=LowFidelity(cheap))


@pytest.fixture(scope="module")
def exact(valley):
    return valley.solve(value=valley.value, jacobian=valley.jacobian)


def test_the_correction_removes_an_affine_discrepancy(valley):
    builder = LowFidelity(lambda x: valley.value(x) + [3, -1] + x * [0.5, 2])
    surrogate, elsewhere = build(valley, builder, [0.2, 0.3]), np.array([-0.6, 1.0])
    assert surrogate.value(elsewhere) == pytest.approx(valley.value(elsewhere), abs=1e-7)
    assert surrogate.jacobian(elsewhere) == pytest.approx(valley.jacobian(elsewhere), abs=1e-6)


@pytest.mark.parametrize("size", [1e-4, 1e-2])
def test_the_error_estimate_follows_the_discrepancies_seen(valley, size):
    builder = LowFidelity(lambda x: valley.value(x) + size * (x @ x))
    surrogate = build(valley, builder, [0.5, 0.1], previous=build(valley, builder, [0.2, 0.3]))
    elsewhere = np.array([0.1, 0.4])
    error = np.abs(surrogate.value(elsewhere) - valley.value(elsewhere))
    assert error[0] <= surrogate.error(elsewhere)[0] <= 5 * error[0]


@pytest.mark.parametrize(("scale", "share"), [(1.0, 0.5), (1e-3, 0.75)])
def test_a_fair_cheap_model_saves_simulations_in_any_units(valley, exact, scale, share):
    points = []

    def cheap(x):
        points.append(x.copy())
        return scale * valley.value(0.95 * x + 0.05)

    assert solve(valley, cheap).simulations <= share * exact.simulations
    assert np.min(points) >= -1.2 and np.max(points) <= 2


@pytest.mark.parametrize(
    "cheap",
    [lambda x: [0, 0], lambda x: -np.exp(x), lambda x: np.sin(40 * x), lambda x: np.nan],
    ids=["constant", "concave", "wild", "failing"],
)
def test_a_useless_cheap_model_costs_at_most_double_even_in_a_valley(valley, exact, cheap):
    assert solve(valley, cheap).simulations <= 2 * exact.simulations


@pytest.mark.parametrize("noise", [1e-9, 1e-6, 1.0])
def test_a_noisy_cheap_model_does_not_stall_the_solve(valley, exact, noise):
    def cheap(x):
        return valley.value(x) + noise * np.random.default_rng(zlib.crc32(x.tobytes())).random(2)

    assert solve(valley, cheap).simulations <= 2 * exact.simulations


def test_a_cheap_jacobian_need_not_fit_its_values_exactly(valley, exact):
    builder = LowFidelity(valley.value, lambda x: 1.001 * valley.jacobian(x))
    summary = valley.solve(value=valley.value, jacobian=valley.jacobian, surrogate=builder)
    assert summary.simulations <= exact.simulations / 2


def test_a_cheap_model_that_fails_around_the_optimum_does_not_bar_the_way(valley):
    def cheap(x):
        if x[0] > 0.5:
            raise EvaluationError("out of range")
        return valley.value(x)

    assert solve(valley, cheap).verified


def test_true_differences_and_an_untidy_cheap_model_serve(valley):
    buffer = np.zeros(2)

    def cheap(x):
        buffer[:] = valley.value(0.9 * x)
        x[:] = np.nan
        return buffer

    builder = LowFidelity(cheap)
    first, again = (valley.solve(value=valley.value, surrogate=builder) for _ in range(2))
    assert first.simulations == again.simulations


def test_mistakes_are_named(valley):
    with pytest.raises(ValueError, match=r"LowFidelity's value returned shape \(3,\)"):
        solve(valley, lambda x: np.zeros(3))
    with pytest.raises(ValueError, match="give the block a value"):
        valley.solve(surrogate=LowFidelity(valley.value))
    with pytest.raises(TypeError, match="takes the functions"):
        LowFidelity(np.zeros(2))


def test_the_coarse_fin_passes_the_check_and_saves_simulations(example):
    fin = example("low_fidelity")
    coarse = fin.Fin(40)
    m = fin.fin_model(fin.Fin(2000), LowFidelity(coarse.value, coarse.jacobian))
    assert check_block(m.fin, tee=False)
    ours, exact = compare(m, ["tunable_sqp", ("tunable_sqp", {"use_surrogates": False})]).values()
    assert ours.reason == "optimal" and ours.objective == pytest.approx(exact.objective, abs=1e-7)
    assert ours.simulations <= exact.simulations / 2
