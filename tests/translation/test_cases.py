"""Kinds of fault that users have met in other solver interfaces."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import sparse

from pyomo_tunable import TunableBlock, TunableObjective, check_block


def test_duals_of_a_maximisation_are_shadow_prices(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.NonNegativeReals)
    m.y = pyo.Var(domain=pyo.NonNegativeReals)
    m.profit = pyo.Objective(expr=3 * m.x + 5 * m.y, sense=pyo.maximize)
    m.limits = pyo.ConstraintList()
    for limit in (m.x <= 4, 2 * m.y <= 12, 3 * m.x + 2 * m.y <= 18):
        m.limits.add(limit)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m)
    assert [m.x.value, m.y.value, results.problem.lower_bound] == approx([2, 6, 36])
    assert [m.dual[limit] for limit in m.limits.values()] == approx([0, 1.5, 1], abs=1e-6)


def test_results_load_later_with_inputs_outputs_and_duals(solve, disc):
    m = disc()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, load_solutions=False)
    assert (m.x[0].value, m.box.outputs["distance"].value, len(m.dual)) == (0.5, None, 0)
    m.solutions.load_from(results)
    assert disc.is_solved(m)
    assert [m.box.outputs["distance"].value, m.dual[m.inside]] == approx([16, -4])


def test_fixed_input_changes_between_solves_of_one_solver(solver_name):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(initialize=0), pyo.Var()
    m.f = TunableObjective([m.a, m.b], value=lambda x: (x[0] - x[1]) ** 2 + x[0] ** 2)
    solver = pyo.SolverFactory(solver_name)
    for b, a, f in [(2, 1, 2), (4, 2, 8)]:
        m.b.fix(b)
        pyo.assert_optimal_termination(solver.solve(m))
        assert [m.a.value, m.b.value, pyo.value(m.f)] == approx([a, b, f])


@pytest.mark.parametrize("jacobian", [True, None])
def test_missing_derivatives_need_no_option(solve, disc, jacobian):
    m = disc(jacobian=jacobian)
    solve(m)
    assert disc.is_solved(m)


def test_derivatives_belong_to_the_point_asked_not_the_last_one():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.box = TunableBlock(m.x, ["f"], lambda x: x**4, lambda x: 4 * x**3, lambda x, w: w * 12 * x**2)
    model = m.box.get_external_model()
    for x in (1.0, 2.0):
        model.set_input_values([x])
        assert model.evaluate_outputs() == approx([x**4])
    model.set_input_values([1.0])
    model.set_output_constraint_multipliers([1.0])
    assert model.evaluate_jacobian_outputs().toarray().item() == 4
    assert model.evaluate_hessian_outputs().toarray().item() == 12


def test_check_block_names_the_entry_of_a_gradient_in_the_wrong_metric():
    def report(gradient):
        m = pyo.ConcreteModel()
        m.u = pyo.Var([0, 1], initialize=1.0)
        m.f = TunableObjective(m.u, value=lambda u: u @ ([1, 100] * u) / 2, jacobian=gradient)
        return check_block(m.f, tee=False)

    wrong = report(lambda u: u)
    assert not wrong.passed and "u[1]" in str(wrong.failures[0])
    assert report(lambda u: [1, 100] * u).passed


@pytest.mark.parametrize("callback", ["value", "jacobian"])
def test_a_bug_in_a_callback_reaches_the_user(solver_name, disc, callback):
    calls = []

    def buggy(x):
        calls.append(x)
        return getattr(disc, callback)(x) if len(calls) < 3 else len(3)

    with pytest.raises(TypeError, match="has no len") as raised:
        pyo.SolverFactory(solver_name).solve(disc(**{callback: buggy}))
    assert raised.traceback[-1].name == "buggy" and len(calls) == 3


@pytest.mark.parametrize(
    ("as_value", "as_gradient"),
    [
        (float, list),
        (lambda f: [f], tuple),
        (lambda f: (f,), lambda g: g[None, :]),
        (lambda f: np.array([[f]]), lambda g: sparse.csr_array(g[None, :])),
        (np.float32, lambda g: g.astype(np.float32)),
        (lambda f: np.array([f]), lambda g: sparse.coo_matrix(g[None, :])),
    ],
)
def test_any_reasonable_return_type(solve, as_value, as_gradient):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0)
    m.f = TunableObjective(
        m.x,
        value=lambda x: as_value(((x - [1, 2]) ** 2).sum()),
        jacobian=lambda x: as_gradient(2 * (x - [1, 2])),
    )
    solve(m)
    assert [m.x[0].value, m.x[1].value] == approx([1, 2])


def test_a_column_of_values_and_an_integer_jacobian(solve):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0)
    matrix = np.array([[1, 2], [3, -1]])
    m.box = TunableBlock(m.x, "ab", value=lambda x: (matrix @ x)[:1], jacobian=lambda x: [1, 2])
    m.both = TunableBlock(m.x, ["a", "b"], lambda x: (matrix @ x)[:, None], lambda x: matrix)
    m.first = pyo.Constraint(expr=m.box.outputs["ab"] == 5)
    m.second = pyo.Constraint(expr=m.both.outputs["b"] == 1)
    solve(m)
    assert [m.x[0].value, m.x[1].value, m.both.outputs["a"].value] == approx([1, 2, 5])


@pytest.mark.parametrize(
    ("callback", "returned", "message"),
    [
        ("jacobian", np.ones((3, 2)), r"'box': jacobian .*\(3, 2\).*\(2, 3\)"),
        ("value", np.ones(3), r"'box': value .*\(3,\).*\(2,\)"),
    ],
)
def test_a_wrong_shape_is_named(solver_name, callback, returned, message):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=1)
    callbacks = {"value": lambda x: x[:2], callback: lambda x: returned}
    m.box = TunableBlock(m.x, ["a", "b"], **callbacks)
    m.cost = pyo.Objective(expr=m.box.outputs["a"] ** 2)
    with pytest.raises(ValueError, match=message):
        pyo.SolverFactory(solver_name).solve(m)


def test_options_as_text_and_misspelt(solve, disc, counted):
    assert solve(disc(), options={"tol": "1e-8", "max_iter": "50"}).solver.kkt_residual < 1e-7
    value = counted(disc.value)
    with pytest.raises(ValueError, match="'max_itr'.*Did you mean 'max_iter'"):
        solve(disc(value=value), options={"max_itr": 5})
    assert not value.points


def test_integers_and_two_objectives_are_refused_before_any_simulation(solve, disc, counted):
    value = counted(disc.value)
    m = disc(value=value)
    m.x[1].domain = pyo.Integers
    with pytest.raises(ValueError, match=r"'x\[1\]' has the discrete domain Integers"):
        solve(m)
    m = disc(value=value)
    m.other = pyo.Objective(expr=m.x[0])
    with pytest.raises(ValueError, match="2 active objectives: 'cost', 'other'"):
        solve(m)
    assert not value.points
