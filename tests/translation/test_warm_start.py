"""The duals that a model brings along."""

import pyomo.environ as pyo
import pytest
from pytest import approx

from pyomo_tunable.translation.reader import translate


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("bounds", [["rc"], ["ipopt_zL_out", "ipopt_zU_out"]])
def test_the_last_solves_duals_reach_the_problem_of_the_next(sense, bounds):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 2), initialize=1)
    m.cost = pyo.Objective(expr=sense * (3 * m.x[0] - 5 * m.x[1] + m.x[2] ** 2), sense=sense)
    m.least = pyo.Constraint(expr=m.x[2] >= 1)
    for name in ["dual", *bounds]:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    assert translate(m).problem.duals is None
    pyo.SolverFactory("tunable_sqp").solve(m)
    assert translate(m).problem.duals == approx([3, -5, 0, 2])
    m.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.ipopt_zL_in[m.x[0]] = sense * 7
    assert translate(m).problem.duals == approx([7, 0, 0, 2])
