"""Models in physical units, and simulators with few digits. No option is set."""

import hashlib
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

from pyomo_tunable import Surrogate, TunableBlock
from pyomo_tunable.result import Status

ROUTES = {"default": {}, "differences": {"use_surrogates": False}}


def printed(number):
    return float(f"{number:.5e}")


def scatter(x):
    return int.from_bytes(hashlib.sha256(x.tobytes()).digest()[:4]) / 2**31 - 1


def boxed(start, bounds, value, jacobian=None, outputs=("f",)):
    m = pyo.ConcreteModel()
    limits = bounds if isinstance(bounds, list) else [bounds] * len(start)
    m.x = pyo.Var(
        range(len(start)), initialize=dict(enumerate(start)), bounds=dict(enumerate(limits))
    )
    m.box = TunableBlock(m.x, outputs, value=value, jacobian=jacobian)
    m.cost = pyo.Objective(expr=m.box.outputs[outputs[0]])
    return m


def answer(m):
    return [variable.value for variable in m.x.values()]


@pytest.fixture(params=ROUTES)
def solve(request):
    def run(m, status="optimal", **options):
        info = pyo.SolverFactory("tunable_sqp").solve(m, **ROUTES[request.param], **options).solver
        assert status in (None, info.reason), info.message
        return info

    return run


def pressure(x):
    return (x[0] / 1e7 - 0.4) ** 2 + (x[1] - 1) ** 2


def pressure_gradient(x):
    return [2e-7 * (x[0] / 1e7 - 0.4), 2 * (x[1] - 1)]


@pytest.mark.parametrize("top", [1e7, 1e20, None])
@pytest.mark.parametrize("gradient", [None, pressure_gradient])
def test_a_large_variable_that_starts_at_zero(solve, gradient, top):
    m = boxed([0, 0], [(0, top), (0, 3)], pressure, gradient)
    solve(m)
    assert answer(m) == approx([4e6, 1], rel=1e-5)


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("gradient", [None, pressure_gradient])
def test_a_large_variable_that_starts_at_almost_zero(solve, gradient, offset):
    m = boxed([1e-6, 2], [(0, None), (0, 3)], lambda x: offset + pressure(x), gradient)
    solve(m)
    assert answer(m) == approx([4e6, 1], rel=1e-5)


def test_a_large_output_that_feeds_another_box(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0, bounds=(0, 3))
    m.pump = TunableBlock([m.x[0]], ["p"], value=lambda x: 1e7 * x[0])
    m.box = TunableBlock([m.pump.outputs["p"], m.x[1]], ["f"], value=pressure)
    m.cost = pyo.Objective(expr=m.box.outputs["f"])
    solve(m)
    assert answer(m) == approx([0.4, 1], rel=1e-5)


@pytest.mark.parametrize("start", [0, 1e-8])
def test_two_linear_equations_are_feasible(solver_name, start):
    m = pyo.ConcreteModel()
    m.T, m.h = pyo.Var(bounds=(250, 500), initialize=300), pyo.Var(initialize=start)
    m.enthalpy, m.target = pyo.Constraint(expr=m.h == 1e4 * m.T), pyo.Constraint(expr=m.T == 350)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver_name).solve(m))
    assert m.h.value == approx(3.5e6)


def delay(x):
    return x[0] + x[1] / x[0] + 64 / x[1]


def test_a_tiny_objective_printed_to_six_digits(solve):
    m = boxed([1.5, 1.5], (1, 50), lambda x: printed(1e-9 * delay(x)))
    info = solve(m)
    assert answer(m) == approx([4, 16], rel=1e-2)
    assert "optimal to about" in info.message


def test_a_tiny_constraint_printed_to_six_digits(solve):
    def value(x):
        return [printed(1e-12 * delay(x)), printed(1e-12 * x @ x)]

    m = boxed([20, 20], (1, 50), value, outputs=("f", "area"))
    m.limit = pyo.Constraint(expr=m.box.outputs["area"] <= 1e-10)
    solve(m)
    assert pyo.value(m.cost) == approx(1.2887e-11, rel=1e-4, abs=0)
    assert np.square(answer(m)).sum() <= 100.001


def test_a_noisy_function_of_a_pressure(solve):
    m = boxed([1.2e7], (1e6, 2e7), lambda x: np.log(x[0] / 4e6) ** 2 / 50 + 1e-7 * scatter(x))
    solve(m)
    assert answer(m) == approx([4e6], rel=1e-2)


def test_a_narrow_window_far_from_zero(solve):
    m = boxed([1.7e9 - 400], (1.7e9 - 600, 1.7e9 + 600), lambda x: np.sin((x[0] - 1.7e9) / 300))
    solve(m)
    assert 1.7e9 - m.x[0].value == approx(471.24, abs=0.01)


def test_a_tiny_variable_within_wide_bounds(solve):
    def value(x):
        return (x[0] * np.exp(-x[1]) - 4e-9 * np.exp(-2)) ** 2 + (x[0] - 4e-9) ** 2

    m = boxed([1e-9, 1], [(0, 1), (0, 10)], value)
    solve(m)
    assert answer(m) == approx([4e-9, 2], rel=1e-4, abs=0)


def test_a_zero_start_with_a_zero_objective_and_six_digits(solve):
    def outputs(x):  # problem 12 of Hock and Schittkowski
        a, b = x / [5e-3, 5e5]
        return [printed(a * a / 2 + b * b - a * b - 7 * a - 7 * b), printed(4 * a * a + b * b + 9)]

    m = boxed([0, 0], (None, None), outputs, outputs=("f", "g"))
    m.limit = pyo.Constraint(expr=m.box.outputs["g"] <= 34)
    solve(m)
    assert pyo.value(m.cost) == approx(-30, abs=0.01)


def test_a_rounded_input(solve):
    m = boxed([3, 3], (None, None), lambda x: (x[0] - 1.3) ** 2 + 2 * (round(x[1], 3) - 0.6) ** 2)
    solve(m)
    assert answer(m) == approx([1.3, 0.6], abs=2e-3)


def test_a_constraint_with_one_digit_is_met(solve):
    m = boxed([1, 1], (0.5, 5), lambda x: round(0.02 / (x[0] * x[1]), 3))
    m.cost.set_value(m.x[0] + m.x[1])
    m.limit = pyo.Constraint(expr=m.box.outputs["f"] <= 0.005)
    assert solve(m, None).reason in ("optimal", "noisy")
    assert round(0.02 / np.prod(answer(m)), 3) <= 0.005
    assert sum(answer(m)) <= 4.001


@pytest.mark.parametrize("noise", [1e-11, 1e-9])
def test_slight_noise_costs_little(solve, noise):
    def simulations(noise):
        def value(x):
            return 300 + (np.exp(x) - 2 * x).sum() + (x[0] - x[1]) ** 2 + noise * scatter(x)

        m = boxed([2, 1, 3], (0, 5), value)
        count = solve(m).simulations
        assert pyo.value(m.cost) == approx(301.841117, abs=1e-6)
        return count

    assert simulations(noise) <= 1.5 * simulations(0)


def test_noise_that_hides_progress_is_named(solve):
    m = boxed([3, -1], (None, None), lambda x: np.hypot(1, x - [1, 2]).sum() + 0.3 * scatter(x))
    assert "Output 'f' of block 'box' has noise" in solve(m, "noisy").message


def test_a_tolerance_that_is_set_is_not_excused_by_noise(solve):
    solve(boxed([1.5, 1.5], (1, 50), lambda x: printed(delay(x))), "noisy", tol=1e-9)


@pytest.mark.parametrize("gradient", [None, lambda x: 4 * x * (x**2 - 1)])
def test_a_step_that_lands_on_a_maximum(solve, gradient):
    m = boxed([3], (None, None), lambda x: (x**2 - 1) ** 2, gradient)
    solve(m)
    assert abs(m.x[0].value) == approx(1, abs=1e-5)


def test_a_ridge_that_no_gradient_leaves(solve):
    m = boxed(
        [2, 0],
        (None, None),
        lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2,
        lambda x: [2 * (x[0] - 1), 4 * x[1] * (x[1] ** 2 - 1)],
    )
    solve(m)
    assert np.abs(answer(m)) == approx([1, 1], abs=1e-5)


def test_multipliers_that_blow_up_do_not_end_the_solve_early(solver_name):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, None), initialize=0)
    m.cost = pyo.Objective(expr=(m.x[0] - 2) ** 2 + m.x[1] ** 2)
    m.cusp = pyo.Constraint(expr=(1 - m.x[0]) ** 3 >= m.x[1])
    info = pyo.SolverFactory(solver_name).solve(m).solver
    assert info.reason != "optimal" or pyo.value(m.cost) == approx(1, abs=1e-4)


@pytest.mark.parametrize("start", [[1e3, -1e3], [-50, 2e3]])
def test_a_steep_start_does_not_make_a_slope_look_flat(solver_name, start):
    m = boxed(start, (None, None), optimize.rosen, optimize.rosen_der)
    info = pyo.SolverFactory(solver_name).solve(m, max_iter=120).solver
    assert info.reason != "optimal" or answer(m) == approx([1, 1], abs=1e-2)


@pytest.mark.parametrize("unit", [5e-5, 1e-12, 1e9])
def test_both_solvers_ignore_the_objectives_unit(solver_name, unit):
    m = boxed([20, 20], (1, 50), lambda x: unit * delay(x) / 12)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver_name).solve(m))
    assert answer(m) == approx([4, 16], rel=1e-3)


@pytest.mark.parametrize("kind", ["gradients", "values", "surrogate"])
@pytest.mark.parametrize("seed", range(8))
def test_any_units_give_the_same_answer(random_problem, solve_box, seed, kind):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    lower, upper = problem.bounds
    count = len(problem.ranges) + 1

    def solve(units, shifts, factors):
        def original(x):
            return x / units - shifts

        def scaled(source):
            return (
                lambda x: factors * source.value(original(x)),
                lambda x: factors[:, None] * source.jacobian(original(x)) / units,
            )

        def build(request):
            built = problem.surrogate(3)(replace(request, x=original(request.x)))
            return Surrogate(*scaled(built), lambda x: factors * built.error(original(x)))

        value, jacobian = scaled(problem)
        result = solve_box(
            (problem.start + shifts) * units,
            value,
            None if kind == "values" else jacobian,
            surrogate=build if kind == "surrogate" else None,
            ranges=problem.ranges * factors[1:, None],
            bounds=((lower + shifts) * units, (upper + shifts) * units),
        )
        return result.status, original(result.x)

    status, x = solve(np.ones(lower.size), 0.0, np.ones(count))
    shifts = np.isfinite(lower) * rng.normal(size=lower.size) * 10 ** rng.uniform(0, 3, lower.size)
    changed = solve(10 ** rng.uniform(-9, 9, lower.size), shifts, 10 ** rng.uniform(-9, 9, count))
    assert changed[0] is status is Status.OPTIMAL
    assert changed[1] == approx(x, abs=1e-4)


def test_an_output_that_explodes_within_wide_bounds():
    def outputs(x):
        return [0.2 * x[1] - 0.8 * x[0], np.exp(x[0]) - x[1]]

    m = boxed([0, 1.05], (0, 100), outputs, outputs=("f", "g"))
    m.limit = pyo.Constraint(expr=m.box.outputs["g"] <= 0)
    info = pyo.SolverFactory("tunable_sqp").solve(m).solver
    assert (info.reason, answer(m)) == ("optimal", approx([np.log(4), 4], rel=1e-4))
    assert info.simulations <= 25


def test_an_objective_that_starts_at_almost_zero_sizes_nothing(solve):
    def outputs(x):
        return [1e-10 + 3 * x[0] + 2 * x[1], x[0] + x[1] + x[0] * x[1] / 1e3]

    def slopes(x):
        return [[3, 2], 1 + x[::-1] / 1e3]

    m = boxed([0, 0], (0, 1200), outputs, slopes, outputs=("f", "supply"))
    m.demand = pyo.Constraint(expr=m.box.outputs["supply"] == 800)
    assert solve(m).simulations <= 15
    assert pyo.value(m.cost) == approx(2e3 * np.sqrt(10.8) - 5e3, rel=1e-6)
