"""The sparse factorisations, the barrier method, and the phase that runs it on the algebra."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import sparse

from benchmarks.models import cops
from benchmarks.sparse_control import control_problem
from pyomo_tunable import TunableBlock
from pyomo_tunable.sqp.barrier.inertia import InertiaCorrection
from pyomo_tunable.sqp.factorization import SparseLDL
from pyomo_tunable.sqp.step.barrier_qp import solve_by_barrier
from pyomo_tunable.sqp.step.kkt import SparseKKT


def solve(m, **options):
    return pyo.SolverFactory("tunable_sqp").solve(m, **options).solver


def banded(random, rows, columns):
    return sparse.diags_array(
        random.normal(size=(3, rows)), offsets=[0, 1, 2], shape=(rows, columns)
    )


@pytest.mark.parametrize("size", [12, 400])
@pytest.mark.parametrize("seed", range(3))
def test_the_least_shift_follows_from_the_reduced_hessian(size, seed):
    random = np.random.default_rng(seed)
    rows, hessian = banded(random, size // 2, size), sparse.diags_array(random.normal(size=size))
    basis = np.linalg.svd(rows.toarray())[2][size // 2 :]
    needed = -np.linalg.eigvalsh(basis @ hessian @ basis.T)[0]
    kkt = SparseKKT(hessian, rows)
    assert not kkt.is_convex
    assert needed < InertiaCorrection(1e-6).shift(kkt.is_convex_with) <= 10 * needed
    assert kkt.is_convex


@pytest.mark.parametrize("size", [50, 3000])
def test_a_second_difference_is_solved_without_squaring_its_condition(size):
    rows = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    x = np.sin(np.linspace(0, 3, size))
    step, _ = SparseKKT(sparse.eye_array(size), rows).solve(np.zeros(size), rows @ x)
    assert step == approx(x, abs=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_a_degenerate_quadratic_program_has_the_minimum_that_was_built_in(seed):
    """It has redundant rows, flat directions, weakly active bounds, and no interior."""
    random, size = np.random.default_rng(seed), 30
    root, x = random.normal(size=(10, size)), random.normal(size=size)
    rows = random.normal(size=(20, size)) * (random.random((20, size)) < 0.3)
    rows = np.vstack([rows, rows[0] + rows[1], np.eye(size)[0]])
    values = np.append(x, rows @ x)
    sides = random.integers(-1, 2, values.size)
    lower, upper = values - (sides <= 0), values + (sides >= 0)
    equal = [size, size + 1, -2, -1]
    lower[equal], upper[equal], lower[0] = values[equal], values[equal], x[0]
    duals = sides * random.random(values.size) * (random.random(values.size) < 0.7)
    hessian = root.T @ root
    gradient = duals[:size] + duals[size:] @ rows - hessian @ x
    step = solve_by_barrier(hessian, gradient, rows, lower, upper).step
    reached = np.append(step, rows @ step)
    assert reached == approx(np.clip(reached, lower, upper), abs=1e-8)
    assert step @ (gradient + hessian @ step / 2) == approx(
        x @ (gradient + hessian @ x / 2), abs=1e-6
    )


def test_inconsistent_rows_have_no_solution():
    lower, upper = np.array([0.0, 0.0, 3.0]), np.array([1.0, 1.0, 3.0])
    assert solve_by_barrier(np.eye(2), np.ones(2), np.ones((1, 2)), lower, upper) is None


@pytest.mark.parametrize(
    ("build", "size", "published"),
    [(cops.rocket, 400, -1.01283), (cops.steering, 500, 0.55459), (cops.electrons, 75, 243.813)],
)
def test_an_indefinite_problem_takes_few_factorisations(build, size, published, monkeypatch):
    calls, factorize = [], SparseLDL.factorize
    monkeypatch.setattr(SparseLDL, "factorize", lambda *a: calls.append(1) or factorize(*a))
    m = build(size)
    info = solve(m)
    assert info.reason == "optimal"
    assert pyo.value(m.cost) == approx(published, rel=1e-4)
    assert len(calls) <= 3 * info.iterations


@pytest.mark.parametrize(
    "build", [cops.robot, cops.catalyst, cops.torsion, cops.gas_oil, cops.channel]
)
def test_a_solve_from_the_last_solution_is_short(build):
    m = build(300)
    assert solve(m).reason == "optimal"
    again = solve(m)
    assert again.reason == "optimal"
    assert again.iterations <= 2


def test_a_square_system_takes_newtons_steps():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300), initialize=1.0, bounds=(0, None))
    m.roots = pyo.Constraint(range(300), rule=lambda m, i: m.x[i] ** 2 == 2)
    seen = []
    assert solve(m, callback=lambda iteration: seen.append(iteration.x[0])).reason == "optimal"
    assert seen[:4] == approx([1, 3 / 2, 17 / 12, 577 / 408])
    assert len(seen) <= 6


def test_a_limit_leaves_the_phases_last_point_in_the_model():
    m, seen = cops.steering(300), []
    info = solve(m, max_iter=4, callback=lambda iteration: seen.append(iteration.objective))
    assert (info.reason, info.iterations) == ("iteration_limit", 4)
    assert pyo.value(m.cost) == approx(seen[-1])


def test_a_large_model_can_be_unbounded():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(250), initialize=1.0, bounds=(0, None))
    m.order = pyo.Constraint(range(249), rule=lambda m, i: m.x[i] <= m.x[i + 1])
    m.cost = pyo.Objective(expr=m.x[0] - m.x[249])
    assert solve(m).reason == "unbounded"


def test_the_phase_does_not_multiply_a_blocks_simulations():
    ours, theirs = control_problem(300), control_problem(300)
    info, ipopt = solve(ours), pyo.SolverFactory("tunable_ipopt").solve(theirs).solver
    assert pyo.value(ours.cost) == approx(pyo.value(theirs.cost), abs=1e-5)
    assert info.simulations <= ipopt.simulations / 2


def test_many_violated_rows_need_no_square_matrix():
    angles = np.linspace(0, np.pi / 2, 1500)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=3.0)
    m.box = TunableBlock(m.x, range(1500), lambda x: normals @ x**2, lambda x: normals * 2 * x)
    m.limits = pyo.Constraint(range(1500), rule=lambda m, i: m.box.outputs[i] <= 1)
    m.cost = pyo.Objective(expr=-m.x[0] - m.x[1])
    tracemalloc.start()
    try:
        assert solve(m).reason == "optimal"
        assert tracemalloc.get_traced_memory()[1] < 8 * 1500**2 / 2
    finally:
        tracemalloc.stop()
    assert m.x[0].value == approx(0.5**0.25, rel=1e-3)
