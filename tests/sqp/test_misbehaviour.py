"""Simulators that fail, have poles, kinks or noise. No option is set."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoDualsError
from pytest import approx

from pyomo_tunable import TunableBlock


@pytest.mark.parametrize("jacobian", [None, lambda x: 2 * (x - 2)], ids=["values", "gradients"])
def test_the_search_moves_along_the_edge_of_failures(solve_boxed, jacobian):
    found = solve_boxed(
        [0.1, 0.5],
        lambda x: np.nan if x.sum() > 2 else ((x - 2) ** 2).sum(),
        bounds=(-5, 5),
        jacobian=jacobian,
    )
    assert found.objective < 2.02 and found.runs < 200
    assert found.reason == "evaluation_failed" and "edge" in found.text


def test_no_run_gets_nan(solve_boxed):
    found = solve_boxed(
        [5, 5],
        lambda x: [np.nan if x[0] > 5.2 else (x[0] - 1) ** 2 + (x[1] - 2) ** 2, x[1] - 5],
        lambda x, y: [y[0], y[1] <= 0],
        (0, 10),
    )
    assert np.isfinite(found.points).all()
    assert (found.reason, found.x) == ("optimal", approx([1, 2], abs=1e-5))


@pytest.mark.parametrize("start", [20, 50, 50.005])
def test_a_pole_next_to_the_bounds(solve_boxed, start):
    found = solve_boxed(
        [start] * 5,
        lambda x: (np.array([61, 37, 19, 7, 1]) / x**3).sum(),
        lambda x, y: [0.0624 * sum(x), y[0] <= 1],
        (0.01, 100),
    )
    assert (found.reason, found.objective) == ("optimal", approx(1.34, abs=1e-3))
    assert found.runs < 100


def test_the_largest_of_several_limits_as_one_output(solve_boxed):
    found = solve_boxed(
        [5] * 4, lambda x: (np.arange(1, 5) / x).max(), lambda x, y: [sum(x), y[0] <= 1], (0.1, 20)
    )
    assert found.objective == approx(10, abs=1e-3) or (
        found.reason != "optimal" and "kink" in found.text
    )
    assert found.objective < 16 and (np.arange(1, 5) / found.x).max() <= 1 + 1e-6


def test_the_largest_of_two_limits_with_its_slope(solve_boxed):
    weights = np.array([1.0, 2.0])
    found = solve_boxed(
        [5, 4],
        lambda x: (weights / x).max(),
        lambda x, y: [sum(x), y[0] <= 1],
        (0.1, 20),
        jacobian=lambda x: -weights / x**2 * (np.arange(2) == (weights / x).argmax()),
    )
    assert found.x == approx(weights, abs=1e-4) and found.runs < 100


def test_a_clipped_limit_with_its_slope(solve_boxed):
    found = solve_boxed(
        [0.1, 0.2],
        lambda x: max(x @ x - 25, 0),
        lambda x, y: [-3 * x[0] - 4 * x[1], y[0] <= 0],
        jacobian=lambda x: 2 * x * (x @ x > 25),
    )
    assert found.objective == approx(-25, abs=1e-3) and found.runs < 100


def test_slightly_noisy_residuals_take_few_runs(solve_boxed, scatter):
    for seed in range(12):
        found = solve_boxed(
            [3, 3],
            lambda x, seed=seed: (
                np.array([x[0] - 1, x[1] - 2, x.prod() - 5]) * (1 + 1e-3 * scatter(x, seed, 3))
            ),
            lambda x, y: [sum(residual**2 for residual in y)],
        )
        assert found.reason in ("optimal", "noisy") and found.runs <= 30
        assert found.x == approx([1.81, 2.55], abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_very_noisy_objective_ends_soon(solve_boxed, scatter, seed):
    def plain(x):
        return np.hypot(1, x - [1, 2]).sum()

    found = solve_boxed([3, -1], lambda x: plain(x) + 0.3 * scatter(x, seed))
    assert found.reason == "noisy" and found.runs <= 80
    assert plain(found.x) < 3.5


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_limit_ends_soon(solve_boxed, scatter, seed):
    found = solve_boxed(
        [8, 1],
        lambda x: x.prod() * (1 + 0.01 * scatter(x, seed)),
        lambda x, y: [x[0] + x[1], y[0] >= 4],
        (0.1, 10),
    )
    assert found.reason in ("optimal", "noisy") and found.runs <= 80
    assert found.objective == approx(4, abs=0.15)


def test_an_equation_that_is_all_noise_gives_no_optimum(solve_boxed, scatter):
    found = solve_boxed(
        [1, 1], lambda x: 0.5 + scatter(x, 0), lambda x, y: [x[0] + x[1], y[0] == 0], (0, 2)
    )
    assert found.reason != "optimal"


def test_a_feasible_set_of_one_point(solve_boxed):
    found = solve_boxed(
        [0, 0], lambda x: ((x - [2, 1]) ** 2).sum(), lambda x, y: [x[0] ** 2 + x[1] ** 2, y[0] <= 0]
    )
    assert found.x == approx([2, 1], abs=1e-3) and found.runs < 200
    assert found.reason != "infeasible"


def test_a_linear_equation_holds_at_every_run(solve_boxed):
    target = np.array([0.5, 0.3, 0.4])
    found = solve_boxed(
        [0.2, 0.3, 0.5],
        lambda x: np.cosh(x - target).sum() if abs(x.sum() - 1) < 1e-9 else np.nan,
        lambda x, y: [y[0], sum(x) == 1],
        (0, 1),
    )
    assert (found.reason, found.x) == ("optimal", approx(target - 0.2 / 3, abs=1e-4))
    assert found.points.sum(axis=1) == approx(1, abs=1e-9)


def test_linear_inequalities_hold_at_every_run(solve_boxed):
    found = solve_boxed(
        [1, 1, 1],
        lambda x: np.cosh(x - [3, 1, 2.5]).sum(),
        lambda x, y: [y[0], x[0] <= x[1], x[1] <= x[2]],
    )
    assert (found.reason, found.x) == ("optimal", approx([2, 2, 2.5], abs=1e-4))
    assert np.diff(found.points).min() >= -1e-9


def test_bounds_that_differ_by_round_off_fix_an_input(solve_boxed):
    found = solve_boxed(
        [0.3, 3], lambda x: np.cosh(x - 1).sum(), bounds=[(0.3, 0.1 + 0.2), (None, None)]
    )
    assert (found.reason, found.x) == ("optimal", approx([0.3, 1], abs=1e-5))


@pytest.mark.parametrize("culprit", ["value", "callback"])
def test_the_best_point_is_loaded_before_an_exception_is_raised(disc, culprit):
    calls = []

    def value(x):
        calls.append(x)
        return disc.value(x) if culprit != "value" or len(calls) < 4 else len(3)

    m = disc(value=value)
    with pytest.raises(TypeError, match="has no len"):
        pyo.SolverFactory("tunable_sqp").solve(m, callback=lambda it: it.number == 2 and len(3))
    assert pyo.value(m.cost) < disc.value(calls[0])[0]


def blend(is_strict=False):
    def value(x):
        return np.nan if is_strict and abs(x.sum() - 3) > 1e-12 else np.cosh(x - [1, 2, 3]).sum()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=1)
    m.box = TunableBlock(m.x, ["f"], value)
    m.cost = pyo.Objective(expr=m.box.outputs["f"])
    m.whole = pyo.Constraint(expr=sum(m.x.values()) == 3)
    return m


def test_each_way_to_ask_gets_the_dual_of_such_an_equation():
    m, solver = blend(), pyo.SolverFactory("tunable_sqp")
    duals = [SolverFactory("tunable_sqp").solve(m).solution_loader.get_duals()[m.whole]]
    results = solver.solve(blend(), suffixes=["dual"], load_solutions=False)
    duals += [entry["Dual"] for entry in results.solution(0).constraint.values()]
    m = blend()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver.solve(m)
    assert [*duals, m.dual[m.whole]] == approx([np.sinh(-1)] * 3, rel=1e-5)


def test_that_dual_is_refused_if_no_run_off_the_equation_works():
    results = SolverFactory("tunable_sqp").solve(blend(is_strict=True))
    with pytest.raises(NoDualsError, match="'whole' has no dual"):
        results.solution_loader.get_duals()


def test_thousands_of_tiny_kinks_are_slight_noise(solve_boxed):
    knots = np.random.default_rng(0).normal(size=(2000, 2))
    found = solve_boxed([1.5, 1], lambda x: 1 + np.abs(x - knots).mean())
    assert found.reason == "optimal"
    assert found.objective == approx(1 + np.abs(np.median(knots, axis=0) - knots).mean(), abs=1e-4)
