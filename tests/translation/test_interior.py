"""Grey boxes and external functions are called where an interior-point solver would call them."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pytest import approx
from scipy import sparse


class Rising(ExternalGreyBoxModel):
    """exp(x / unit), which it refuses to work out on or beyond the bounds."""

    def __init__(self, unit, lower, upper):
        self.unit, self.lower, self.upper = unit, lower, upper

    def input_names(self):
        return ["x"]

    def output_names(self):
        return ["y"]

    def set_input_values(self, x):
        assert self.lower < x[0] < self.upper
        self.y = math.exp(x[0] / self.unit)

    def evaluate_outputs(self):
        return np.array([self.y])

    def evaluate_jacobian_outputs(self):
        return sparse.coo_matrix([[self.y / self.unit]])


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("lower", "start"), [(0, 0), (0, 2), (1, 2)])
def test_a_grey_box_with_its_optimum_on_a_bound(unit, lower, start):
    m, bounds = pyo.ConcreteModel(), (lower * unit, 2 * unit)
    m.box = ExternalGreyBoxBlock(external_model=Rising(unit, *bounds))
    x = m.box.inputs["x"]
    x.bounds, x.value = bounds, start * unit
    m.cost = pyo.Objective(expr=m.box.outputs["y"])
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))
    assert [x.value / unit, m.rc[x] * unit] == approx([lower, math.exp(lower)], abs=1e-9)
    assert x.value > x.lb


def test_an_equation_may_force_an_input_onto_its_bound():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(initialize=0)
    m.entropy = pyo.ExternalFunction(lambda x: x * x * math.log(x))
    m.cost = pyo.Objective(expr=m.entropy(m.x) + (m.y - 1) ** 2)
    m.pure = pyo.Constraint(expr=m.x == 0)
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))
    assert pyo.value(m.cost) == approx(0, abs=1e-10)


def test_an_argument_stays_within_the_range_of_its_expression(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=10)
    m.f = pyo.ExternalFunction(lambda a: (math.log(a) + 3) ** 2)
    m.cost = pyo.Objective(expr=m.f(pyo.exp(m.x - 8)))
    solve(m)
    assert m.x.value == approx(5, abs=1e-4)


def test_the_range_of_an_argument_takes_no_multiplier_from_a_bound(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 3), initialize=2)
    m.f = pyo.ExternalFunction(lambda a: 5 * a, lambda arguments, fixed: [5])
    m.cost = pyo.Objective(expr=m.f(m.x**2))
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert [m.x.value, m.rc[m.x]] == approx([1, 10], rel=1e-5)
