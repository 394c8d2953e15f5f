import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from pyomo_tunable import EvaluationError, Surrogate
from pyomo_tunable.evaluation.arithmetic import Arithmetic
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.resolution import Resolution, measure_noise
from pyomo_tunable.result import Status


def test_no_point_is_simulated_twice_or_out_of_bounds(solve_box):
    seen = []

    def value(x):
        seen.append(tuple(x))
        return optimize.rosen(x)

    lower, upper = np.array([-2, 0.1, 0.3]), np.array([0.5, 0.1 + 1e-9, 0.3])
    result = solve_box([-5, 5, 0], value, bounds=(lower, upper))
    assert result.status is Status.OPTIMAL
    assert len(seen) == len(set(seen)) == result.costs.simulations
    assert ((lower <= seen) & (seen <= upper)).all()


def test_callbacks_may_change_their_argument_and_reuse_their_buffer(solve_box):
    values, gradient = np.zeros(1), np.zeros(2)

    def value(x):
        values[:], x[:] = optimize.rosen(x), np.nan
        return values

    def jacobian(x):
        gradient[:], x[:] = optimize.rosen_der(x), np.nan
        return gradient

    def build(request):
        center = request.x.copy()
        request.x[:] = request.tolerance[:] = np.nan
        return Surrogate(value, jacobian, lambda x: np.abs(x - center).sum() ** 3)

    for surrogate in (None, build):
        result = solve_box([-1.2, 1], value, jacobian, surrogate=surrogate)
        assert result.x == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("built", "error", "message"),
    [
        (None, TypeError, "surrogate returned None, which has no value"),
        (Surrogate(sum, lambda x: x, lambda x: -1), ValueError, "cannot be negative"),
        (Surrogate(sum, lambda x: x, lambda x: x), ValueError, r"error returned shape \(2,\)"),
        (Surrogate(lambda x: "one", sum, sum), TypeError, "value returned 'one'"),
    ],
)
def test_a_malformed_surrogate_is_named(solve_box, built, error, message):
    with pytest.raises(error, match=f"Block 'box': .*{message}"):
        solve_box([1, 2], surrogate=lambda request: built)


def test_a_builder_cannot_simulate_out_of_bounds(solve_box):
    def build(request):
        with pytest.raises(EvaluationError, match="out of bounds"):
            request.exact.value(request.upper + 1)
        return Surrogate(lambda x: x @ x, lambda x: 2 * x, lambda x: 0)

    result = solve_box([1.0], lambda x: x @ x, lambda x: 2 * x, surrogate=build, bounds=(-1, 2))
    assert result.costs.simulations == 1


@pytest.fixture(autouse=True)
def standard_modes():
    """Hypothesis refuses to draw floats once a Firedrake kernel has made the process flush them."""
    with Arithmetic(owns_threads=False).standard():
        yield


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(st.floats(-3, 3), st.sampled_from([0, 1e-4, 1]), st.sampled_from([1e-4, 1]), st.booleans())
def test_differences_match_the_derivative_within_any_box(at, below, above, central):
    x = np.array([at])
    scheme = Differences(x - below, x + above, np.ones(1), 1.5e-8)
    scheme.central = central

    def batch(points):
        assert all(scheme.lower <= point <= scheme.upper for point in points)
        return [np.sin(point) for point in points]

    found = scheme.jacobian(batch, x, np.sin(x), Resolution(1))
    assert found[0] == pytest.approx(np.cos(x), abs=1e-9 if central else 1e-7)


@pytest.mark.parametrize("size", [1e-10, 1e-4])
def test_noise_is_measured_within_a_small_factor(size):
    rng, x = np.random.default_rng(0), np.ones(3)

    def batch(points):
        return [np.exp(point) + size * rng.normal(size=3) for point in points]

    noise, _ = measure_noise(batch, x, np.exp(x), np.ones(3), (x - 1, x))
    assert ((size / 5 < noise) & (noise < 5 * size)).all()
