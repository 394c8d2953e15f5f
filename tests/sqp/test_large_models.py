"""Kinds of large model that cost a solver much time or memory, each at a small size."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest
import qdldl
from pytest import approx
from scipy import optimize, sparse

from pyomo_tunable import TunableBlock
from pyomo_tunable.evaluation.deadline import time_checked_by
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.barrier import solve as barrier
from pyomo_tunable.sqp.step import qp
from pyomo_tunable.sqp.step import sparse as back_end
from pyomo_tunable.sqp.step.kkt import SparseKKT
from pyomo_tunable.sqp.step.projection import Polyhedron


def solve(m, **options):
    return pyo.SolverFactory("tunable_sqp").solve(m, **options).solver


def values(variables):
    return np.array([variable.value for variable in variables.values()])


@pytest.mark.parametrize(
    ("kind", "preset"),
    [("square", "default"), ("boxed", "default"), ("spread", "default"), ("spread", "paper")],
)
def test_a_long_sum_in_a_nonlinear_term_forms_no_square_matrix(kind, preset):
    size = 700 if kind == "spread" else 1200
    goals = np.arange(size) / size
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, 1), initialize=0.5)
    m.mean = pyo.Expression(expr=sum(m.x.values()) / size)
    terms = [(m.x[i] - goals[i]) ** 2 for i in m.x]
    if kind == "spread":
        terms += [(x - m.mean) ** 2 for x in m.x.values()]
        answer = (goals + goals.mean()) / 2
    else:
        terms.append(size * (m.mean - 0.25) ** 2)
        shift = optimize.brentq(lambda t: np.clip(goals - t, 0, 1).mean() - 0.25 - t, 0, 1)
        answer = np.clip(goals - shift, 0, 1)
    if kind == "boxed":
        m.box = TunableBlock([m.x[0]], ["f"], np.exp, np.exp)
        terms.append(m.box.outputs["f"] / size)
    m.cost = pyo.Objective(expr=sum(terms))
    tracemalloc.start()
    try:
        assert solve(m, preset=preset).reason == "optimal"
        assert tracemalloc.get_traced_memory()[1] < 8 * size**2
    finally:
        tracemalloc.stop()
    assert values(m.x) == approx(answer, abs=1e-3)


@pytest.mark.parametrize(("shape", "is_static"), [([900], 1), ([30, 30], 1), ([10, 10, 10], 0)])
def test_a_fixed_order_is_tried_only_where_the_factor_is_thin(shape, is_static, monkeypatch):
    made, solver = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: made.append(1) or solver(*a, **k))
    laplacian = -sparse.linalg.LaplacianNd(shape, boundary_conditions="dirichlet").tosparse()
    size = laplacian.shape[0]
    rows = sparse.hstack([1.0 * laplacian, sparse.eye_array(size)], format="csr")
    step, _ = SparseKKT(sparse.eye_array(2 * size), rows).solve(np.zeros(2 * size), np.ones(size))
    assert rows @ step == approx(1)
    assert len(made) == is_static


@pytest.mark.parametrize("by_variables", [False, True])
def test_a_fit_under_nearly_dependent_inequalities(by_variables):
    """The convex function nearest to a concave one is its line of regression."""
    size = 2500
    times = np.linspace(0, 1, size)
    data = np.sin(np.pi * times)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=0)
    m.bend = pyo.Var(range(size - 2), bounds=(0, None), initialize=0)
    m.convex = pyo.ConstraintList()
    for i in m.bend:
        bend = m.x[i] - 2 * m.x[i + 1] + m.x[i + 2]
        m.convex.add(bend == m.bend[i] if by_variables else bend >= 0)
    m.cost = pyo.Objective(expr=sum((m.x[i] - data[i]) ** 2 for i in m.x))
    assert solve(m).reason == "optimal"
    assert values(m.x) == approx(data.mean(), abs=1e-5)


def test_a_gradient_that_underflows_ends_the_solve_with_a_status():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: 700, 1: 701})
    m.box = TunableBlock(m.x, ["f"], lambda x: np.exp(-x).sum(), lambda x: -np.exp(-x))
    m.cost = pyo.Objective(expr=m.box.outputs["f"])
    assert solve(m, preset="paper").reason in ("optimal", "stalled")
    assert pyo.value(m.cost) <= 2 * np.exp(-700)


@pytest.fixture
def runs_out_in(monkeypatch):
    """Lets the time run out when a function is called. Gives the calls that returned after that."""

    def arm(module, name):
        function, began, returned = getattr(module, name), [], []

        def late(*arguments):
            began.append(1)
            returned.append(function(*arguments))
            return returned[-1]

        def check_time(ledger):
            if began:
                raise Stop(Status.TIME_LIMIT)

        monkeypatch.setattr(module, name, late)
        monkeypatch.setattr(Ledger, "check_time", check_time)
        return returned

    return arm


@pytest.mark.parametrize("is_thin", [True, False])
def test_the_time_limit_holds_in_a_sparse_qp(runs_out_in, is_thin, monkeypatch):
    monkeypatch.setattr(qp, "is_thin", lambda matrix: is_thin)
    returned = runs_out_in(*((back_end, "solve_qp") if is_thin else (qp, "solve_by_barrier")))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300), bounds=(0, 1), initialize=0.5)
    m.cost = pyo.Objective(expr=sum((m.x[i] - i / 100) ** 2 for i in m.x))
    assert (solve(m, preset="paper").reason, returned) == ("time_limit", [])


def test_the_time_limit_holds_in_the_block_by_block_solve(runs_out_in):
    returned = runs_out_in(barrier, "_block_by_block")
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=1.0)
    m.rows = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] ** 2 == 2 - 1.5 * i)
    assert (solve(m).reason, returned) == ("time_limit", [])


def test_the_time_limit_holds_in_a_projection():
    def late():
        raise Stop(Status.TIME_LIMIT)

    feasible = Polyhedron(np.ones((1, 1)), np.zeros(2), np.ones(2))
    with time_checked_by(late), pytest.raises(Stop):
        feasible.project(np.full(1, 2.0), np.zeros(1), 1.0)
    assert feasible.project(np.full(1, 2.0), np.zeros(1), 1.0)[0] == 1
