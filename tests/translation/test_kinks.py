"""Pyomo's max, min, abs and Expr_if."""

import gc

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pytest import approx

from pyomo_tunable import TunableBlock
from pyomo_tunable.translation import reader
from pyomo_tunable.translation.reader import translate


def two_bowls(counted=lambda function: function):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize={0: 4, 1: 3})
    centers = np.array([[0, 0], [2, 0]])
    value = counted(lambda x: ((x - centers) ** 2).sum(axis=1))
    m.box = TunableBlock(m.x, ["a", "b"], value, lambda x: 2 * (x - centers))
    return m, m.box.outputs["a"], m.box.outputs["b"]


@pytest.mark.parametrize(
    ("cost", "sense"),
    [
        (lambda a, b: MaxExpression((a, b)), pyo.minimize),
        (lambda a, b: 3 * MinExpression((-a, -b, 7)), pyo.maximize),
        (lambda a, b: (a + b) / 2 + abs(a - b) / 2 + abs(a - b), pyo.minimize),
        (lambda a, b: pyo.exp(MaxExpression((abs(a), MaxExpression((b, 0)))) / 20), pyo.minimize),
    ],
)
def test_a_kink_that_is_pressed_costs_no_more_than_a_bounding_variable(solve, cost, sense):
    m, a, b = two_bowls()
    m.cost = pyo.Objective(expr=cost(a, b), sense=sense)
    results = solve(m)
    assert [m.x[0].value, m.x[1].value] == approx([1, 0], abs=1e-5)
    assert results.solver.summary.objective == approx(pyo.value(m.cost), abs=1e-6)
    assert results.solver.simulations <= (10 if "sqp" in results.solver.summary.solver else 40)


def test_a_limit_on_a_maximum_keeps_its_dual(solve):
    m, a, b = two_bowls()
    m.cost = pyo.Objective(expr=-m.x[1])
    m.limit = pyo.Constraint(expr=MaxExpression((a, b)) <= 5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert (m.x[1].value, m.dual[m.limit]) == approx((2, -0.25), abs=1e-6)


@pytest.mark.parametrize(
    "state",
    [
        lambda x: (-abs(x), x <= 2),
        lambda x: (x, abs(x) >= 1),
        lambda x: (x, abs(x) == 1),
        lambda x: (abs(x), abs(x) >= 1),
        lambda x: (x * abs(x), x >= -1),
        lambda x: (MinExpression((x, 2 * x)), x >= -1),
    ],
)
def test_a_kink_stays_where_a_bound_would_change_the_problem(state):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.5)
    cost, limit = state(m.x)
    m.cost, m.limit = pyo.Objective(expr=cost), pyo.Constraint(expr=limit)
    assert translate(m).names == ["x"]


@pytest.mark.parametrize(
    ("drain", "empties"),
    [
        (lambda h: pyo.Expr_if(h >= 0, h - 0.01 * pyo.sqrt(h), h), False),
        (lambda h: pyo.Expr_if(h >= 0, h - 0.01 * pyo.sqrt(h), -1), True),
    ],
)
def test_nested_choices_grow_linearly(monkeypatch, drain, empties):
    graphs = []
    monkeypatch.setattr(
        reader, "Graph", lambda new=reader.Graph: graphs.append(new()) or graphs[-1]
    )

    def drained(levels):
        m = pyo.ConcreteModel()
        m.h = h = pyo.Var(initialize=1)
        for _ in range(levels):
            h = drain(h)
        m.cost = pyo.Objective(expr=h)
        return translate(m).problem.algebra

    algebra, _ = drained(20), drained(40)
    assert len(graphs[1].definitions) <= 2.2 * len(graphs[0].definitions)
    for start in (1.0, 1e-3):
        h, slope = start, 1.0
        for _ in range(20):
            if h >= 0:
                h, slope = h - 0.01 * h**0.5, slope * (1 - 0.005 / h**0.5)
            elif empties:
                h, slope = -1, 0.0
        assert algebra.values(np.array([start]))[0] == approx(h)
        assert algebra.derivatives(np.array([start]))[0] == approx([slope])


@pytest.mark.parametrize("keeps", ["the block", "the outputs", "nothing"])
def test_the_outputs_of_a_block_that_was_declared_again_are_refused(solve, keeps):
    m, a, _ = two_bowls()
    m.limit = pyo.Constraint(expr=a <= 1)
    kept = {"the block": m.box, "the outputs": m.box.outputs, "nothing": None}[keeps]
    m.del_component("box")
    m.box = TunableBlock(m.x, ["a"], pytest.fail)
    m.cost = pyo.Objective(expr=m.box.outputs["a"])
    gc.collect()
    with pytest.raises(ValueError, match="'limit' still uses .* declared again"):
        solve(m)
    del kept
