"""Problems beyond the dense size, against IPOPT."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_tunable import TunableBlock

SIZE = 300


def chain(kind):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(SIZE + 1), initialize=0.5)
    m.u = pyo.Var(range(SIZE), initialize=0.0, bounds=None if kind == "equalities" else (-1, 2))
    m.y[0].fix(1.0)
    m.dynamics = pyo.Constraint(
        range(SIZE), rule=lambda m, i: m.y[i + 1] == m.y[i] + (m.u[i] - m.y[i] ** 3) * 4 / SIZE
    )
    m.box = TunableBlock(
        inputs=[m.y[SIZE // 2], m.y[SIZE]],
        outputs=["cost"],
        value=lambda x: np.cosh(x - [1.5, -1]).sum(),
        jacobian=lambda x: np.sinh(x - [1.5, -1]),
    )
    effort = sum(u**2 if kind != "linear" else 0.1 * u for u in m.u.values())
    m.cost = pyo.Objective(expr=m.box.outputs["cost"] + 0.1 * effort / SIZE)
    if kind == "paths":
        m.path = pyo.Constraint(range(1, SIZE), rule=lambda m, i: m.y[i] ** 2 <= 1.2)
    if kind == "dense row":
        m.budget = pyo.Constraint(expr=sum(m.u.values()) == 0.1 * SIZE)
    if kind == "redundant":
        m.again = pyo.Constraint(expr=m.y[1] == 1 + (m.u[0] - 1) * 4 / SIZE)
    if kind == "infeasible":
        m.far = pyo.Constraint(expr=m.y[SIZE] >= 3)
    return m


@pytest.mark.parametrize(
    "kind", ["equalities", "bounds", "paths", "dense row", "redundant", "linear"]
)
def test_the_optimum_is_ipopts(kind):
    ours, theirs = chain(kind), chain("bounds" if kind == "redundant" else kind)
    results = pyo.SolverFactory("tunable_sqp").solve(ours)
    pyo.assert_optimal_termination(results)
    pyo.SolverFactory("tunable_ipopt").solve(theirs, options={"tol": 1e-9})
    assert pyo.value(ours.cost) == pytest.approx(pyo.value(theirs.cost), abs=1e-5)
    assert results.solver.simulations <= 40


def test_an_unreachable_state_is_infeasible():
    assert pyo.SolverFactory("tunable_sqp").solve(chain("infeasible")).solver.reason == "infeasible"


def test_many_small_blocks_learn_side_by_side():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(SIZE), initialize=0.0)
    m.box = TunableBlock(
        range(SIZE),
        rule=lambda b, i: {
            "inputs": [m.x[i]],
            "outputs": ["f"],
            "value": lambda x: (x - 3) ** 2,
            "jacobian": lambda x: 2 * (x - 3),
        },
    )
    m.cost = pyo.Objective(expr=sum(box.outputs["f"] for box in m.box.values()))
    results = pyo.SolverFactory("tunable_sqp").solve(m)
    assert [x.value for x in m.x.values()] == pytest.approx([3] * SIZE)
    assert results.solver.simulations <= 5 * SIZE
