"""Pyomo algebra as arrays, against Pyomo's own values and finite differences."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.relational_expr import NotEqualExpression
from pytest import approx

from pyomo_tunable import TunableBlock
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.settings import Settings
from pyomo_tunable.solvers.ipopt.patterns import hessian_pattern, jacobian_pattern
from pyomo_tunable.translation.compiled import LONG_ROW
from pyomo_tunable.translation.reader import translate

UNARY = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh"
EXPRESSIONS = {
    **{name: lambda m, name=name: getattr(pyo, name)(m.x * m.y) for name in UNARY.split()},
    "acosh": lambda m: pyo.acosh(1 + m.x * m.y),
    "abs": lambda m: abs(m.x - m.y) * m.x,
    "linear": lambda m: 3 * m.x - m.p * m.y + 4,
    "quotient": lambda m: -m.x / (m.y + m.p) + 1 / m.x,
    "powers": lambda m: m.x**m.y + 2**m.x + (m.x - 5) ** 3 + m.y**m.p + (-m.x) ** m.two,
    "named": lambda m: m.named * pyo.sin(m.named) + m.x,
    "constants": lambda m: pyo.exp(m.p) * m.x * pyo.floor(m.two * 1.3) + pyo.ceil(m.p) * m.y,
    "numpy": lambda m: np.float32(0.5) * m.x ** np.int64(2) + m.y,
    "max and min": lambda m: (
        numeric_expr.MaxExpression((m.x, m.y**2, 0.1)) * numeric_expr.MinExpression((m.x, m.y))
    ),
    "if": lambda m: pyo.Expr_if(m.x <= m.y, m.x**2, m.y) + pyo.Expr_if(m.y < m.x, m.x, m.y**3),
    "if ranged": lambda m: pyo.Expr_if(pyo.inequality(0, m.x, m.y), m.x * m.y, m.x),
    "if equal": lambda m: pyo.Expr_if(m.two == 2, m.x * m.y, pyo.log(m.x)),
    "if unequal": lambda m: pyo.Expr_if(NotEqualExpression((m.x, m.y)), m.x * m.y, 0),
    "if parameter": lambda m: pyo.Expr_if(m.p >= 0, m.x * m.y, m.y),
}


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=0.4), pyo.Var(initialize=0.7)
    model.two = pyo.Var()
    model.two.fix(2)
    model.p = pyo.Param(initialize=1.5, mutable=True)
    model.named = pyo.Expression(expr=model.x * model.y + model.p)
    return model


def differences(function, z, step=1e-6):
    columns = [function(z + move) - function(z - move) for move in step * np.eye(z.size)]
    return np.array(columns).T / (2 * step)


@pytest.mark.parametrize("expression", EXPRESSIONS.values(), ids=EXPRESSIONS)
def test_values_and_derivatives(m, expression):
    m.f = pyo.Objective(expr=expression(m))
    m.c = pyo.Constraint(expr=m.y * expression(m) <= 1)
    algebra, z = translate(m).problem.algebra, np.array([0.4, 0.7])

    def values(z):
        m.x.value, m.y.value = z
        return np.array([pyo.value(m.f), pyo.value(m.c.body)], dtype=float)

    def rows(z):
        gradient, jacobian = algebra.derivatives(z)
        return np.vstack([gradient, jacobian.toarray()])

    assert np.append(*algebra.values(z)) == approx(values(z))
    assert rows(z) == approx(differences(values, z, 1e-4), rel=1e-3, abs=1e-6)
    expected = differences(lambda z: [2, -3] @ rows(z), z)
    assert algebra.hessian(z, 2.0, np.array([3.0])).toarray() == approx(expected, abs=1e-6)


def test_the_branch_not_taken_may_be_undefined(m):
    m.f = pyo.Objective(expr=pyo.Expr_if(m.x >= m.y, pyo.sqrt(m.x - m.y), m.x * m.y))
    algebra, z = translate(m).problem.algebra, np.array([2.0, 3.0])
    assert (algebra.values(z)[0], *algebra.derivatives(z)[0]) == (6, 3, 2)
    assert algebra.hessian(z, 1.0, np.empty(0)).toarray().tolist() == [[0, 1], [1, 0]]


def test_a_very_deep_expression(m):
    nested = m.x
    for _ in range(1500):
        nested = pyo.cos(nested)
    m.f = pyo.Objective(expr=nested)
    fixed_point = translate(m).problem.algebra.values(np.array([0.4]))[0]
    assert fixed_point == approx(np.cos(fixed_point))


def test_long_rows_keep_their_place_among_short_ones(m):
    size = 2 * LONG_ROW
    m.v = pyo.Var(range(size))
    m.c = pyo.Constraint(
        range(size),
        rule=lambda m, i: (m.v[i] if i % 40 else sum(m.v.values())) * m.x * (i + 1) == 1,
    )
    algebra, z = translate(m).problem.algebra, np.linspace(1, 2, size + 1)
    expected = differences(lambda z: algebra.values(z)[1], z)
    assert algebra.derivatives(z)[1].toarray() == approx(expected, rel=1e-5)


def test_ipopts_patterns_hold_every_derivative_and_stay_sparse(m):
    m.v = pyo.Var(range(6))
    m.box = TunableBlock([m.v[4], m.x, m.v[4]], ["a", "b"], lambda x: [x.prod(), x @ x])
    m.f = pyo.Objective(expr=m.box.outputs["a"] * m.v[0] + sum(v**4 for v in m.v.values()))
    m.c = pyo.Constraint(expr=m.box.outputs["b"] + m.v[1] * m.v[2] == 1)
    problem = translate(m).problem
    with open_boxes(problem, Settings(), np.ones(problem.start.size)) as (boxes, _):
        point = Model(problem, boxes).at(np.linspace(1, 2, 7))
        hessian = np.tril(point.hessian(1.0, np.ones(1), [np.ones((3, 3))]) @ np.eye(7))
        jacobian = point.derivatives.jacobian @ np.eye(7)
    for pattern, matrix in [(jacobian_pattern, jacobian), (hessian_pattern, hessian)]:
        places = pattern(problem).places
        assert np.array_equal(places, np.nonzero(matrix))
        assert pattern(problem).values(matrix) == approx(matrix[places])


def test_step_functions_and_unknown_nodes_are_refused_by_name(m):
    class Mystery(numeric_expr.NegationExpression):
        __slots__ = ()

    m.c = pyo.Constraint(expr=pyo.floor(m.x) <= 1)
    with pytest.raises(ValueError, match=r"'c' contains floor\(\) of a variable"):
        translate(m)
    m.c.set_value(Mystery((m.x,)) <= 1)
    with pytest.raises(ValueError, match="'c' contains a Mystery"):
        translate(m)


def test_missing_values_are_named(m):
    m.q = pyo.Param(mutable=True)
    m.c = pyo.Constraint(expr=m.q * m.x + m.two <= 1)
    with pytest.raises(ValueError, match="'c' contains 'q', which has no numeric value"):
        translate(m)
    m.q, m.two = 1, None
    with pytest.raises(ValueError, match="'c' contains 'two', which has no numeric value"):
        translate(m)


def assert_derivatives(algebra, z, multipliers):
    def slopes(z):
        gradient, jacobian = algebra.derivatives(z)
        return 2 * gradient - multipliers @ jacobian

    expected = differences(lambda z: np.append(*algebra.values(z)), z).T @ np.append(
        2, -multipliers
    )
    assert slopes(z) == approx(expected, abs=1e-6)
    hessian = algebra.hessian(z, 2.0, multipliers).toarray()
    assert hessian == approx(differences(slopes, z), abs=1e-6)


@pytest.mark.parametrize("x", [-1.0, 0.5, 3.0])
def test_a_dead_branch_that_shares_a_node_gives_no_nan(m, x):
    root, product = pyo.sqrt(m.x), m.y * pyo.log(m.x)
    inner = pyo.Expr_if(m.y >= 0, root * product, m.x)
    m.f = pyo.Objective(expr=pyo.Expr_if(m.x >= 0, root, -m.x) + pyo.Expr_if(m.x >= 1, root, m.y))
    m.c = pyo.Constraint(expr=pyo.Expr_if(m.x <= 0, m.y**2, inner) * m.x <= 1)
    m.d = pyo.Constraint(expr=pyo.Expr_if(m.x >= 2, product / root, m.x * m.y) <= 1)
    algebra, z = translate(m).problem.algebra, np.array([x, 0.7])
    assert algebra.values(z)[0] == approx(
        abs(x) ** (0.5 if x > 0 else 1) + (x**0.5 if x > 1 else 0.7)
    )
    assert_derivatives(algebra, z, np.array([3.0, -1.0]))


@pytest.mark.parametrize("base", [lambda m, t: t, lambda m, t: t / m.x, lambda m, t: m.x * t])
def test_a_power_law_is_fitted_to_data_that_start_at_zero(m, solve, base):
    m.x.setlb(0.1)
    m.a = pyo.Var(initialize=1)
    m.f = pyo.Objective(
        expr=sum((m.a * base(m, t) ** m.y - 2 * t**0.6) ** 2 for t in range(5)) + (m.x - 1) ** 2
    )
    solve(m)
    assert [m.a.value, m.y.value] == approx([2, 0.6], abs=1e-5)


def test_a_variable_power_of_a_variable_at_zero_has_derivatives(m):
    m.f = pyo.Objective(expr=m.x**m.y)
    algebra, z = translate(m).problem.algebra, np.array([0.0, 1.5])
    assert (algebra.values(z)[0], *algebra.derivatives(z)[0]) == (0, 0, 0)


@pytest.mark.parametrize(
    "square",
    [lambda x: pyo.sqrt(x) ** 2, lambda x: pyo.sqrt(x) * pyo.sqrt(x), lambda x: (x**0.5) ** 2],
)
def test_a_square_root_that_cancels_keeps_its_domain(m, square):
    m.f = pyo.Objective(expr=square(m.x) + (m.x + 1) ** 2)
    pyo.SolverFactory("tunable_sqp").solve(m)
    assert 0 <= m.x.value < 1e-4 and pyo.value(m.f) == approx(1, abs=1e-3)


def test_long_sums_and_long_rows_leave_the_hessian_right_and_its_factors_sparse(m):
    size = 3 * LONG_ROW
    m.v = pyo.Var(range(size))
    m.norm = pyo.Expression(expr=pyo.sqrt(sum(v**2 for v in m.v.values())))
    m.f = pyo.Objective(expr=pyo.log(sum(pyo.exp(v / m.norm) for v in m.v.values())) * m.y)
    m.c = pyo.Constraint(expr=sum(m.x * m.v[i] * m.v[i - 1] / 9 for i in range(1, size)) <= m.norm)
    algebra, z = translate(m).problem.algebra, np.linspace(-1, 2, size + 2)
    assert_derivatives(algebra, z, np.array([3.0]))
    assert sum(factor.nnz for factor in algebra.hessian_factors(z, 1.0, np.ones(1))) < 20 * size
    at_zero = algebra.hessian(z, 0.0, np.zeros(1))
    assert at_zero.nnz == algebra.hessian(z, 1.0, np.ones(1)).nnz


def test_names_are_pyomos_own(m):
    m.keys_ = pyo.Set(
        dimen=None, initialize=[1, 1.5, "1", "x,y", (2, 1e-9), ("a", 3), (True, None)]
    )
    m.part = pyo.Block(["a b", 2])
    m.part["a b"].v = pyo.Var(m.keys_)
    m.f = pyo.Objective(expr=m.x + sum(m.part["a b"].v.values()))
    assert translate(m).names == [v.name for v in [m.x, *m.part["a b"].v.values()]]
