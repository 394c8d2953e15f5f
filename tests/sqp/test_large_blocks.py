"""Blocks with too many inputs for a dense Hessian, against optima that are known."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable import LowFidelity, TunableBlock
from pyomo_tunable.result import Status
from pyomo_tunable.sqp.step.limited_memory import bfgs_correction
from pyomo_tunable.sqp.step.projection import Polyhedron


class Smoothing:
    """A quadratic with a decaying spectrum, a limit on a sum, and a solution made to order."""

    def __init__(self, size, multiplier=0.0, modes=None):
        place = np.linspace(0, 1, size)
        self.spectrum = 1e-2 + 1 / (1 + np.arange(size)) ** 2
        self.spectrum[modes or size :] = self.spectrum[-1]
        wave = 1.5 * np.sin(7 * place)
        self.solution = np.clip(wave, -1, 1)
        self.tilt = self.solution - wave - multiplier

    def times(self, vector):
        return idct(self.spectrum * dct(vector.ravel(), norm="ortho"), norm="ortho")

    def value(self, x):
        return [(x - self.solution) @ (self.times(x - self.solution) / 2 + self.tilt), x.sum()]

    def jacobian(self, x):
        return [self.times(x - self.solution) + self.tilt, np.ones(x.size)]

    def hessian(self, x, weights):
        return LinearOperator((x.size,) * 2, lambda v: weights[0] * self.times(v), dtype=float)


def callbacks(kind, problem):
    cheap = Smoothing(problem.solution.size, modes=3)
    return {
        "gradient": {},
        "operator": {"hessian": problem.hessian},
        "surrogate": {"surrogate": LowFidelity(cheap.value, cheap.jacobian)},
    }[kind]


@pytest.mark.parametrize("kind", ["gradient", "operator", "surrogate"])
def test_bounds_and_an_inequality_need_nothing_dense(solve_box, kind):
    size = 3000
    problem = Smoothing(size, multiplier=0.3)
    limits = {"bounds": (-1, 1), "ranges": [(-np.inf, problem.solution.sum())]}
    tracemalloc.start()
    result = solve_box(
        np.ones(size), problem.value, problem.jacobian, **limits, **callbacks(kind, problem)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx(problem.solution, abs=1e-3)
    assert result.multipliers == pytest.approx([-0.3], abs=1e-5)
    assert result.costs.simulations <= (5 if kind == "operator" else 25)
    assert peak < 8 * size**2 / 2


@pytest.mark.parametrize("kind", ["gradient", "operator"])
def test_a_sum_that_the_bounds_forbid_is_infeasible(solve_box, kind):
    problem = Smoothing(300)
    limits = {"bounds": (-1, 1), "ranges": [(301, np.inf)]}
    result = solve_box(
        np.zeros(300), problem.value, problem.jacobian, **limits, **callbacks(kind, problem)
    )
    assert result.status is Status.INFEASIBLE
    assert result.x == pytest.approx(1, abs=0.02)


def test_an_inconsistent_linearisation_is_left_behind(solve_box):
    size = 400
    goal = np.linspace(0.1, 0.5, size)
    result = solve_box(
        np.full(size, 1e-3),
        lambda x: [(x - goal) @ (x - goal), x @ x],
        lambda x: [2 * (x - goal), 2 * x],
        bounds=(-1, 1),
        ranges=[(2.25 * goal @ goal,) * 2],
    )
    assert result.status is Status.OPTIMAL
    assert result.x == pytest.approx(1.5 * goal, abs=1e-5)


def test_the_algebra_around_a_large_block_agrees_with_ipopt():
    size, found = 250, []
    problem = Smoothing(size)
    for solver in ("tunable_sqp", "tunable_ipopt"):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(size), bounds=(-1, 1), initialize=0)
        m.y = pyo.Var(range(40), initialize=0)
        hessian = problem.hessian if solver == "tunable_ipopt" else None
        m.box = TunableBlock(m.x, ["f", "sum"], problem.value, problem.jacobian, hessian)
        m.tied = pyo.Constraint(range(40), rule=lambda m, i: m.y[i] == m.x[6 * i] ** 2)
        rough = sum((m.x[i] - m.x[i - 1]) ** 2 for i in range(1, size))
        outputs = m.box.outputs
        curved = pyo.log(50 + outputs["f"]) + 1e-4 * (outputs["sum"] - m.x[0]) ** 2
        m.cost = pyo.Objective(expr=50 * curved + 30 * rough + 0.1 * sum(m.y.values()))
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        found.append(pyo.value(m.cost))
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_a_chain_of_slope_limits_agrees_with_ipopt():
    size, found = 400, []
    problem = Smoothing(size)
    for solver, hessian in (("tunable_sqp", None), ("tunable_ipopt", problem.hessian)):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(size), bounds=(-1, 1), initialize=0)
        m.box = TunableBlock(m.x, ["f", "sum"], problem.value, problem.jacobian, hessian)
        m.slope = pyo.Constraint(
            range(1, size), rule=lambda m, i: (-0.01, m.x[i] - m.x[i - 1], 0.01)
        )
        m.cost = pyo.Objective(expr=m.box.outputs["f"])
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        found.append(pyo.value(m.cost))
    assert found[0] == pytest.approx(found[1], abs=1e-4)


def test_a_quadratic_is_learned_from_any_steps_that_span_it():
    rng = np.random.default_rng(0)
    root, steps = rng.normal(size=(2, 6, 6))
    true = root @ root.T + np.eye(6)
    correction = bfgs_correction(steps, np.vstack([3 * steps, steps @ true]))
    assert 3 * np.eye(6) + correction.times(np.eye(6)) == pytest.approx(true)


@pytest.mark.parametrize("count", [1, 5, 40])
@pytest.mark.parametrize("seed", range(5))
def test_a_projection_meets_its_optimality_conditions(seed, count):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(count, 60))
    rows[-1] = rows[0]
    rows /= np.linalg.norm(rows, axis=1)[:, None]
    inside, point = rng.uniform(-1, 1, 60), 3 * rng.normal(size=60)
    low, high = rows @ inside + [[-1], [1]] * rng.choice([0, 0.1, np.inf], size=(2, count))
    limits = np.append(-np.ones(60), low), np.append(np.ones(60), high)
    feasible = Polyhedron(sparse.csr_array(rows), *limits)
    step, multipliers = feasible.project(point, np.zeros(count), 1e9)
    assert step == pytest.approx(np.clip(point + multipliers @ rows, -1, 1), abs=1e-7)
    assert rows @ step == pytest.approx(np.clip(rows @ step - multipliers, low, high), abs=1e-9)
