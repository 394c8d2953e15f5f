"""What Pyomo does to a model that holds a block: the same optimum, or a refusal by name."""

import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

from pyomo_tunable import TunableBlock


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x, m.twin, m.other = (pyo.Var(bounds=(-5, 5), initialize=1) for _ in range(3))
    m.box = TunableBlock(m.x, ["y"], lambda x: (x - 2) ** 2, lambda x: 2 * (x - 2))
    m.cost = pyo.Objective(expr=m.box.outputs["y"] + m.twin**2 + (m.other - 3) ** 2)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    return m


def transformed(name, m):
    return pyo.TransformationFactory(name).create_using(m)


def test_a_rescaled_input_is_refused_and_other_factors_are_fine(m, solve):
    m.scaling_factor[m.other] = 10
    scaled = transformed("core.scale_model", m)
    solve(scaled)
    assert [scaled.scaled_x.value, scaled.scaled_other.value] == approx([2, 30], abs=1e-5)
    m.scaling_factor[m.x] = 10
    with pytest.raises(ValueError, match="Block 'box' uses 'scaled_x'.*core.scale_model"):
        solve(transformed("core.scale_model", m).clone())


def test_a_rescaled_variable_in_a_constraint_of_the_block_is_refused(m, solve):
    m.box.limit = pyo.Constraint(expr=m.box.outputs["y"] >= m.other)
    m.scaling_factor[m.other] = 10
    with pytest.raises(ValueError, match="Block 'box' uses 'scaled_other'"):
        solve(transformed("core.scale_model", m))


@pytest.mark.parametrize("tied", [lambda m: m.x, lambda m: m.box.outputs["y"]])
def test_an_aggregated_input_or_output_is_refused(m, solve, tied):
    m.same = pyo.Constraint(expr=tied(m) == m.twin)
    with pytest.raises(ValueError, match="Block 'box' uses .*contrib.aggregate_vars"):
        solve(transformed("contrib.aggregate_vars", m))


def test_an_input_that_was_replaced_under_its_name_is_refused(m, solve):
    m.del_component(m.x)
    m.x = pyo.Var()
    with pytest.raises(ValueError, match="Block 'box' has an input that was deleted"):
        solve(m)


@pytest.mark.parametrize(
    "name",
    [
        "contrib.constraints_to_var_bounds",
        "contrib.deactivate_trivial_constraints",
        "contrib.detect_fixed_vars",
        "contrib.init_vars_midpoint",
        "contrib.propagate_eq_var_bounds",
        "contrib.propagate_fixed_vars",
        "contrib.propagate_zero_sum",
        "contrib.remove_zero_terms",
        "contrib.strip_var_bounds",
        "core.relax_integer_vars",
    ],
)
def test_other_transformations_keep_the_optimum(m, name):
    m.same = pyo.Constraint(expr=m.x == m.twin)
    m.limit = pyo.Constraint(expr=m.box.outputs["y"] <= 0.25)
    m = transformed(name, m)
    pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m))
    assert m.x.value == approx(1.5)


def test_units_are_checked_around_and_within_a_block(m):
    m.length = pyo.Var(units=pyo.units.m)
    m.right = pyo.Constraint(expr=m.length == m.box.outputs["y"] * pyo.units.m)
    assert_units_consistent(m)
    m.box.wrong = pyo.Constraint(expr=m.length == m.box.outputs["y"] * pyo.units.s)
    with pytest.raises(Exception, match="not compatible"):
        assert_units_consistent(m)


def test_a_kernel_model_is_refused_in_plain_words(solve):
    with pytest.raises(ValueError, match="pyomo.kernel models are not supported"):
        solve(pyomo.kernel.block())
