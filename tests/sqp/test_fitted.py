"""Blocks without a Jacobian, on models fitted to their runs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

from pyomo_tunable import LowFidelity, Surrogate, TunableBlock
from pyomo_tunable.result import Status


def bowl(x):
    return 2 + np.cosh(x - np.linspace(1, 2, x.size)).sum() + 0.1 * (x[0] - 1) * (x[-1] - 2)


@pytest.mark.parametrize("seed", range(6))
def test_they_reach_a_kkt_point_in_fewer_runs_than_differences(random_problem, solve_random, seed):
    problem = random_problem(seed)
    fitted = solve_random(problem, jacobian=None)
    differenced = solve_random(problem, jacobian=None, difference_step=1e-7)
    assert fitted.status is Status.OPTIMAL and fitted.verified
    assert problem.is_solved_by(fitted.x)
    assert fitted.costs.simulations < differenced.costs.simulations


def test_a_fit_to_residuals_uses_the_algebra_around_them():
    times = np.linspace(0, 3e3, 25)
    readings = 4e5 * np.exp(-7e-4 * times) + 1e5 + 2e3 * np.sin(times)

    def residuals(x):
        return x[0] * np.exp(-x[1] * times) + x[2] - readings

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: 1e5, 1: 2e-3, 2: 0}, bounds=(0, None))
    m.box = TunableBlock(m.x, range(25), residuals)
    m.misfit = pyo.Objective(expr=sum(r**2 for r in m.box.outputs.values()))
    info = pyo.SolverFactory("tunable_sqp").solve(m).solver
    best = optimize.least_squares(residuals, [4e5, 7e-4, 1e5], x_scale="jac", xtol=1e-14).x
    assert info.reason == "optimal"
    assert [x.value for x in m.x.values()] == approx(best, rel=1e-4)

    hidden = pyo.ConcreteModel()
    hidden.x = pyo.Var(range(3), initialize={0: 1e5, 1: 2e-3, 2: 0}, bounds=(0, None))
    hidden.box = TunableBlock(hidden.x, ["sum"], lambda x: residuals(x) @ residuals(x))
    hidden.misfit = pyo.Objective(expr=hidden.box.outputs["sum"])
    assert info.simulations < pyo.SolverFactory("tunable_sqp").solve(hidden).solver.simulations


def test_a_cheap_model_saves_runs_and_each_call_of_it_is_counted(solve_box, counted):
    cheap = counted(lambda x: bowl(1.02 * x) + 5)
    alone = solve_box(np.full(8, 3.0), bowl)
    helped = solve_box(np.full(8, 3.0), bowl, surrogate=LowFidelity(cheap))
    assert helped.status is Status.OPTIMAL
    assert helped.x == approx(np.linspace(1, 2, 8), abs=1e-4)
    assert helped.costs.simulations < 0.8 * alone.costs.simulations
    assert helped.costs.surrogate_calls == len(cheap.points) < 40 * helped.costs.simulations


@pytest.mark.parametrize(
    "cheap",
    [lambda x: 0.0, lambda x: -np.exp(x).sum(), lambda x: np.sin(40 * x).sum(), lambda x: np.nan],
    ids=["constant", "concave", "wild", "failing"],
)
def test_a_useless_cheap_model_costs_little(solve_box, cheap):
    starts = np.random.default_rng(0).uniform(0.5, 3, (3, 4))
    runs = [[solve_box(x, bowl, surrogate=s) for x in starts] for s in (None, LowFidelity(cheap))]
    assert all(result.status is Status.OPTIMAL for result in runs[1])
    without, spent = (sum(result.costs.simulations for result in row) for row in runs)
    assert spent <= 1.2 * without


@pytest.mark.parametrize("gradient", [None, lambda x: np.sinh(x - 1)])
def test_a_block_is_not_simulated_in_anothers_inner_iteration(counted, gradient):
    plain = counted(lambda x: np.cosh(x - 1).sum())
    exact = Surrogate(optimize.rosen, optimize.rosen_der, lambda x: 0.0)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize={0: -1.2, 1: 1.0, 2: 2.0})
    m.valley = TunableBlock([m.x[0], m.x[1]], ["f"], surrogate=lambda request: exact)
    m.plain = TunableBlock([m.x[1], m.x[2]], ["f"], plain, gradient)
    m.cost = pyo.Objective(expr=m.valley.outputs["f"] + m.plain.outputs["f"])
    info = pyo.SolverFactory("tunable_sqp").solve(m).solver
    assert [x.value for x in m.x.values()] == approx([1, 1, 1], abs=1e-4)
    assert len(plain.points) < info.surrogate_calls
    assert gradient is None or len(plain.points) <= info.surrogate_builds + 1


def test_thousands_of_outputs(solve_box):
    times = np.linspace(0, 1, 2000)
    result = solve_box(
        [1.0, 1.0],
        lambda x: np.append(-x.sum(), x[0] * np.cos(times) + x[1] ** 2 * np.sin(times)),
        ranges=[(-np.inf, 1)] * times.size,
        bounds=(0, 2),
    )
    assert result.status is Status.OPTIMAL
    assert (result.x[0] * np.cos(times) + result.x[1] ** 2 * np.sin(times)).max() == approx(1)


def test_a_huge_number_for_a_failure_does_not_spoil_the_models(solve_box):
    result = solve_box([3.0, 3.0, 3.0], lambda x: bowl(x) if x[0] > 0.9 and x[2] > 1.9 else 1e30)
    assert result.status is Status.OPTIMAL
    assert result.x == approx([1, 1.5, 2], abs=1e-4)


def test_a_thin_layer_at_a_bound_is_not_jumped_over(solve_box):
    result = solve_box([1e-4], lambda x: x[0] / 4e-9 + 4 / (1 + x[0] / 4e-9), bounds=(0, 1))
    assert result.status is not Status.OPTIMAL or result.objective == approx(3)
    assert result.objective < 3.5


def limited(x):
    return [bowl(x), x @ x]


@pytest.mark.parametrize("gradient", [False, True])
def test_a_moved_limit_builds_on_the_stored_runs(solve_box, tmp_path, gradient):
    def jacobian(x):
        return [
            np.sinh(x - np.linspace(1, 2, 5)) + 0.1 * np.array([x[-1] - 2, 0, 0, 0, x[0] - 1]),
            2 * x,
        ]

    def solve(limit, **options):
        return solve_box(
            np.full(5, 4.0), limited, jacobian if gradient else None, ranges=[(0, limit)], **options
        )

    first = solve(6.0, checkpoint=tmp_path / "runs")
    second = solve(6.3, checkpoint=tmp_path / "runs")
    assert second.status is Status.OPTIMAL
    fresh = solve(6.3)
    assert second.objective == approx(fresh.objective, rel=1e-7)
    assert second.x == approx(fresh.x, abs=1e-3)
    assert second.costs.simulations - second.costs.restored <= first.costs.simulations / 2


def test_a_finished_solve_is_retraced_for_nothing(solve_box, tmp_path):
    first, again = (solve_box([3.0, 3.0], bowl, checkpoint=tmp_path / "runs") for _ in range(2))
    assert again.costs.restored == again.costs.simulations == first.costs.simulations


@pytest.mark.parametrize("start", [0.3, 2.5])
def test_a_simulator_that_is_smooth_only_in_small_pieces(start):
    def adaptive(x):  # as a solver whose number of steps changes with its inputs
        return bowl(x) + 1e-7 * np.sin(1e3 * np.floor(1e5 * x).sum()) + 1e-3 * (x % 1e-5).sum()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=start)
    m.box = TunableBlock(m.x, ["f"], adaptive)
    m.cost = pyo.Objective(expr=m.box.outputs["f"])
    info = pyo.SolverFactory("tunable_sqp").solve(m, max_evaluations=120).solver
    assert info.reason == "optimal"
    assert pyo.value(m.cost) == approx(6, abs=1e-5)
