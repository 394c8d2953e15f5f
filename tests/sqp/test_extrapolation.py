import numpy as np
import pyomo.environ as pyo
import pytest


@pytest.mark.parametrize("size", [10, 300])
def test_an_objective_that_fades_away_is_followed_to_its_end(size):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(size), bounds=(0, None), initialize=1)
    pairs = [x[i] + x[i + 1] for i in range(size - 2)]
    m.cost = pyo.Objective(expr=sum(p * pyo.exp(-p * x[i + 2]) for i, p in enumerate(pairs)))
    info = pyo.SolverFactory("tunable_sqp").solve(m).solver
    assert info.reason == "optimal" and pyo.value(m.cost) <= 1e-12
    assert info.iterations <= 35


def test_the_wall_of_a_steep_valley_is_not_taken_for_that(solve_box):
    result = solve_box([60, 50], lambda x: [np.cosh(x).sum()], lambda x: [np.sinh(x)])
    assert result.x == pytest.approx(0, abs=1e-5)
    assert result.costs.simulations <= 40
