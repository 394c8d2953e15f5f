"""Problems on which a solver is tempted to a wrong verdict. No option is set."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx


def squares(x, y):
    return [sum(residual**2 for residual in y)]


@pytest.mark.parametrize(
    "jacobian", [None, lambda x: [x[::-1], 2 * x.prod() * x[::-1]]], ids=["values", "gradients"]
)
def test_a_constraint_and_its_square_count_as_one(solve_boxed, jacobian):
    found = solve_boxed(
        [8, 1],
        lambda x: [x.prod(), x.prod() ** 2],
        lambda x, y: [x[0] + x[1], y[0] == 4, y[1] == 16],
        (0.1, 10),
        jacobian,
    )
    assert (found.reason, found.objective) == ("optimal", approx(4))
    assert "'limit[" in found.text and "redundant" in found.text


@pytest.mark.parametrize("options", [{}, {"use_surrogates": False}], ids=["fits", "differences"])
def test_a_balance_that_the_simulator_closes_changes_nothing(solve_boxed, options):
    def outlets(x):
        share = 1 / (1 + np.exp(x[1] - 0.3 * x[0]) + x[2] ** 2)
        return [share * x[0], (1 - share) * x[0]]

    def plain(x, y):
        return [0.05 * x[0] ** 2 + (x[1] - 1) ** 2 + (x[2] - 1) ** 2 + y[1], y[0] == 2]

    def balanced(x, y):
        return [*plain(x, y), y[0] + y[1] == x[0]]

    first, second = (
        solve_boxed([6, 2, 2], outlets, state, (0, 10), **options) for state in (plain, balanced)
    )
    assert first.reason == second.reason == "optimal"
    assert second.x == approx(first.x, abs=1e-4)
    assert second.runs <= 2 * first.runs


@pytest.mark.parametrize("marker", [1e30, 1e10, -9999])
def test_a_number_that_stands_for_failure_next_to_the_start(solve_boxed, marker):
    times = np.linspace(0, 4, 9)

    def residuals(x):
        if x[0] > 4.1:
            return np.full(times.size, marker)
        return x[0] * np.exp(-x[1] * times) - 2 * np.exp(-0.5 * times)

    found = solve_boxed([4, 1], residuals, squares)
    assert (found.reason, found.x) == ("optimal", approx([2, 0.5], abs=1e-5))


def test_a_ridge_of_a_maximum_is_no_optimum(solve_boxed):
    found = solve_boxed([1, 1], lambda x: ((x - 3) ** 2).max() + 1)
    assert found.reason != "optimal" or found.objective == approx(1, abs=1e-4)
    assert found.objective < 4.9


@pytest.mark.parametrize(
    "jacobian", [None, lambda x: -x[::-1] * (x.prod() < 4)], ids=["values", "gradients"]
)
def test_a_limit_that_reports_only_its_violation(solve_boxed, jacobian):
    found = solve_boxed(
        [1, 6],
        lambda x: max(4 - x.prod(), 0),
        lambda x, y: [x[0] + x[1], y[0] <= 0],
        (0.1, 10),
        jacobian,
    )
    assert found.objective == approx(4, abs=1e-3)


def test_a_step_that_lands_on_a_saddle(solve_boxed):
    found = solve_boxed(
        [3, 6], lambda x: ((x**2 - 1) ** 2).sum(), jacobian=lambda x: 4 * x * (x**2 - 1)
    )
    assert (found.reason, found.objective) == ("optimal", approx(0, abs=1e-9))


@pytest.mark.parametrize(("far", "preset"), [(1e10, "default"), (1e8, "paper"), (1e5, "default")])
def test_one_far_start_does_not_hide_another_slope(solve_boxed, far, preset):
    found = solve_boxed(
        [5, far],
        lambda x: (x[0] - 1) ** 2 + x[1] ** 2,
        jacobian=lambda x: 2 * (x - [1, 0]),
        preset=preset,
    )
    assert (found.reason, found.objective) == ("optimal", approx(0, abs=1e-9))


def test_a_forgotten_entry_of_the_gradient_is_named(solve_boxed):
    found = solve_boxed(
        [3, 3],
        lambda x: (x[0] - 1) ** 2 + 2 * (x[1] - 2) ** 2,
        jacobian=lambda x: [0, 4 * x[1] - 8],
    )
    assert found.reason != "optimal"
    (warning,) = found.warnings
    assert "jacobian" in warning and "x[0]" in warning and "x[1]" not in warning


def test_a_gradient_with_the_wrong_sign_is_named_soon(solve_boxed):
    found = solve_boxed([3], lambda x: (x - 1) ** 2, jacobian=lambda x: -2 * (x - 1))
    assert found.reason == "stalled" and found.runs <= 20
    assert "jacobian" in found.warnings[0]


@pytest.mark.parametrize("limit", [1, 3])
@pytest.mark.parametrize(
    "jacobian", [None, lambda x: np.zeros((2, 2))], ids=["values", "gradients"]
)
def test_a_block_that_never_changes_is_named(solve_boxed, limit, jacobian):
    found = solve_boxed(
        [1, 2], lambda x: [1.5, 2.5], lambda x, y: [y[0], y[1] <= limit], (0, 5), jacobian
    )
    assert any("'box'" in warning and "never changed" in warning for warning in found.warnings)


def test_a_peak_that_is_lost_from_sight(solve_boxed):
    grid = np.linspace(400, 500, 21)

    def peak(x):
        return np.exp(-((grid - x[0]) ** 2) / (2 * x[1] ** 2))

    found = solve_boxed([500, 10], lambda x: peak(x) - peak([450, 4]), squares)
    assert found.objective < 1e-8 or "no effect" in found.text


@pytest.mark.parametrize("rate", [3, 2])
def test_a_decay_that_starts_far_too_fast(solve_boxed, rate):
    times = np.arange(0, 50, 10)

    def decay(x):
        with np.errstate(over="ignore", invalid="ignore"):
            return x[0] + x[1] * np.exp(-x[2] * times)

    found = solve_boxed([5, 5, rate], lambda x: decay(x) - decay([1, 2, 0.1]), squares)
    assert (found.reason, found.x) == ("optimal", approx([1, 2, 0.1], abs=1e-4))
    assert np.abs(found.points).max() < 1e5


@pytest.mark.parametrize(
    "jacobian", [None, lambda x: 5 / np.cosh(5 * (x - 3)) ** 2], ids=["values", "gradients"]
)
def test_a_limit_that_saturates(solve_boxed, jacobian):
    found = solve_boxed(
        [1], lambda x: np.tanh(5 * (x - 3)), lambda x, y: [-x[0], y[0] <= 0], (0, 10), jacobian
    )
    assert (found.reason, found.x) == ("optimal", approx([3]))


@pytest.mark.parametrize(
    ("cost", "count", "start", "top"),
    [(lambda x: -(x[0] ** 6) - x[1] ** 6, 2, 1e-4, 1), (lambda x: -pyo.exp(x[0]), 1, 0, 60)],
)
def test_nothing_is_unbounded_within_bounds(cost, count, start, top):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(count), initialize=start, bounds=(0, top))
    m.cost = pyo.Objective(expr=cost(m.x))
    assert pyo.SolverFactory("tunable_sqp").solve(m).solver.reason == "optimal"
    assert [x.value for x in m.x.values()] == approx([top] * count)


def test_a_minimum_without_any_slope_on_the_way_is_recognised(solve_boxed):
    found = solve_boxed(
        [0, 0],
        lambda x: (x[0] - x[1]) ** 2,
        lambda x, y: [y[0], x[0] + x[1] == 1],
        (0, None),
        lambda x: 2 * (x - x[::-1]),
    )
    assert (found.reason, found.x) == ("optimal", approx([0.5, 0.5]))
    assert found.runs <= 4


def test_an_equation_that_the_start_meets_to_round_off_is_no_balance(solve_boxed):
    found = solve_boxed(
        [0.1, 0.2],
        lambda x: [((x - [3, 1]) ** 2).sum(), x.sum() - 0.3],
        lambda x, y: [y[0], y[1] == 0],
        jacobian=lambda x: [2 * (x - [3, 1]), [1, 1]],
    )
    assert (found.reason, found.x) == ("optimal", approx([1.15, -0.85]))
    assert found.points.sum(axis=1) == approx(0.3) and not found.warnings


def test_an_exponential_start_does_not_make_the_objective_look_like_zero(solve_box):
    result = solve_box([30], np.cosh, np.sinh, hessian=lambda x, weights: weights * np.cosh(x))
    assert result.x == approx([0], abs=1e-5)


def test_a_start_where_a_violated_limit_has_saturated(solve_boxed):
    found = solve_boxed(
        [8, 1],
        lambda x: min(x[0] - 3, 1),
        lambda x, y: [(x[0] - 9) ** 2 + (x[1] - 2) ** 2, y[0] <= 0],
        (0, 10),
    )
    assert (found.reason, found.x) == ("optimal", approx([3, 2], abs=1e-5))
