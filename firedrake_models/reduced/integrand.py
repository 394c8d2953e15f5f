"""The nonlinear part of a UFL integrand, as a function of numbers at one point.

At a point, an integrand depends on the state, the controls and the test function only through a
few scalars, its *features*: components of their values and derivatives. It is linear in the test
features, and the factors that multiply those are its *fluxes*. An output has one flux, the
integrand itself. Everything else in it (coordinates, normals, given fields) is *data*.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import traverse_unique_terminals

from firedrake_models.problem import Array

POINTS_PER_CALL = 16
"""A call of a CasADi function costs more than a typical integrand, so each call takes several."""

_MODIFIERS = (classes.Indexed, classes.Grad, classes.Restricted)
_SAME_NAMED_FUNCTIONS = (
    *("Sqrt", "Exp", "Erf", "Cos", "Sin", "Tan"),
    *("Cosh", "Sinh", "Tanh", "Acos", "Asin", "Atan", "Atan2"),
)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": operator.truediv,
    "Power": operator.pow,
    "Abs": casadi.fabs,
    "Conj": lambda real: real,
    "Real": lambda real: real,
    "Ln": casadi.log,
    "Conditional": casadi.if_else,
    "MinValue": casadi.fmin,
    "MaxValue": casadi.fmax,
    "AndCondition": casadi.logic_and,
    "OrCondition": casadi.logic_or,
    "NotCondition": casadi.logic_not,
    **{name: getattr(operator, name.lower()) for name in ("EQ", "NE", "LE", "GE", "LT", "GT")},
    **{name: getattr(casadi, name.lower()) for name in _SAME_NAMED_FUNCTIONS},
}
_KINKS = {casadi.OP_FABS, casadi.OP_FMIN, casadi.OP_FMAX, casadi.OP_IF_ELSE_ZERO}


def terminal_of(feature: Any) -> Any:
    """The function of which a feature is a component, a derivative or a trace."""
    while isinstance(feature, _MODIFIERS):
        feature = feature.ufl_operands[0]
    return feature


class Integrand:
    """An integrand without the fluxes and features that enter it only linearly.

    The methods take one row per point, which holds ``features`` and then ``data``.

    Args:
        expression: a scalar UFL expression, with or without a test function.
        unknowns: the state and the control fields.

    Attributes:
        features, tests, data: scalar UFL expressions. ``features`` is empty for an affine
            integrand, and ``tests`` is empty for an output.
        couplings: the pairs of a test feature and a feature that meet in the whole integrand.
        is_quadratic: whether the fluxes are polynomials of second degree in the features.
        slope_pattern, curvature_pattern: where the derivatives can differ from zero.
    """

    def __init__(self, expression: Any, unknowns: Sequence[Any]) -> None:
        value, features, tests, data = _translate(expression, unknowns)
        fluxes = casadi.gradient(value, _column(tests)) if tests else value
        slopes = casadi.jacobian(fluxes, _column(features))
        pattern = _pattern(slopes)
        self.couplings = [
            (test, feature)
            for row, test in enumerate(tests)
            for column, feature in enumerate(features)
            if pattern[row, column]
        ]

        # A feature is needed if its slope varies, or if it makes another one's slope vary.
        rows, needed = set(), set()
        for row, column in zip(*np.nonzero(pattern), strict=True):
            slope = slopes[int(row), int(column)]
            causes = {i for i, z in enumerate(features.values()) if casadi.depends_on(slope, z)}
            if causes:
                rows.add(int(row))
                needed |= {int(column), *causes}
        kept = {key: z for i, (key, z) in enumerate(features.items()) if i in needed}
        dropped = _column({key: z for key, z in features.items() if key not in kept})
        fluxes = casadi.vertcat(casadi.SX(0, 1), *(fluxes[row] for row in sorted(rows)))
        fluxes = casadi.substitute(fluxes, dropped, casadi.SX.zeros(dropped.shape))
        data = {key: symbol for key, symbol in data.items() if casadi.depends_on(fluxes, symbol)}
        self.features = list(kept)
        self.tests = [test for row, test in enumerate(tests) if row in rows]
        self.data = list(data)
        if not kept:
            return

        variables, point = _column(kept), _column(kept | data)
        multipliers = casadi.SX.sym("multipliers", len(rows))
        slopes = casadi.jacobian(fluxes, variables)
        curvatures, _ = casadi.hessian(casadi.dot(multipliers, fluxes), variables)
        self.slope_pattern, self.curvature_pattern = _pattern(slopes), _pattern(curvatures)
        self.is_quadratic = _is_quadratic(fluxes, slopes, variables)
        self._fluxes = _at_many_points([point], fluxes)
        self._slopes = _at_many_points([point], slopes)
        self._curvatures = _at_many_points([point, multipliers], curvatures)

    def fluxes(self, points: Array) -> Array:
        """Shape (points, fluxes)."""
        return self._fluxes(points)[:, :, 0]

    def slopes(self, points: Array) -> Array:
        """The fluxes' first derivatives, shape (points, fluxes, features)."""
        return self._slopes(points)

    def curvatures(self, points: Array, multipliers: Array) -> Array:
        """The Hessian of ``multipliers . fluxes``, shape (points, features, features)."""
        return self._curvatures(points, multipliers)


def _is_quadratic(fluxes: Any, slopes: Any, variables: Any) -> bool:
    """Whether the slopes are affine. A kink has zero curvature too, so it is ruled out apart."""
    function = casadi.Function("fluxes", casadi.symvar(casadi.vertcat(fluxes, variables)), [fluxes])
    operations = {function.instruction_id(k) for k in range(function.n_instructions())}
    curvatures = casadi.jacobian(casadi.vec(slopes), variables)
    return operations.isdisjoint(_KINKS) and not casadi.depends_on(curvatures, variables)


def _column(symbols: dict[Any, Any]) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *symbols.values())


def _pattern(matrix: Any) -> Any:
    return casadi.DM(casadi.sparsify(matrix).sparsity(), 1).full() != 0


def _at_many_points(arguments: list[Any], matrix: Any) -> Callable[..., Array]:
    """Evaluates a symbolic matrix for each row of its arguments, straight into NumPy's memory."""
    function = casadi.Function("integrand", arguments, [casadi.densify(matrix).T])
    mapped = cache(function.map(POINTS_PER_CALL).expand().map)

    def evaluate(*arrays: Array) -> Array:
        count = len(arrays[0])
        calls = count // POINTS_PER_CALL + 1
        padded = [np.zeros((calls * POINTS_PER_CALL, array.shape[1])) for array in arrays]
        result = np.empty((calls * POINTS_PER_CALL, *matrix.shape))
        buffer, run = mapped(calls).buffer()
        for index, array in enumerate(arrays):
            padded[index][:count] = array
            buffer.set_arg(index, padded[index].data)
        buffer.set_res(0, result.data)
        run()
        return result[:count]

    return evaluate


def _in_scalars(expression: Any) -> Any:
    """The expression with fixed indices only, and with derivatives and traces on its leaves."""

    def without_variables(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.Variable):
            return operands[0]
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    expression = map_expr_dag(without_variables, expand_derivatives(expression))
    return expand_indices(apply_restrictions(expression))


def _translate(
    expression: Any, unknowns: Sequence[Any]
) -> tuple[Any, dict[Any, Any], dict[Any, Any], dict[Any, Any]]:
    """The expression in CasADi, and the symbols of its features, test features and data."""
    features: dict[Any, Any] = {}
    tests: dict[Any, Any] = {}
    data: dict[Any, Any] = {}

    def varies(terminal: Any) -> bool:
        return isinstance(terminal, ufl.Argument) or any(terminal is u for u in unknowns)

    @cache
    def convert(node: Any) -> Any:
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return casadi.SX(float(node))
        terminal, name = terminal_of(node), node._ufl_class_.__name__
        if varies(terminal):
            symbols = tests if isinstance(terminal, ufl.Argument) else features
        elif isinstance(node, classes.Condition) or any(
            varies(leaf) for leaf in traverse_unique_terminals(node)
        ):
            if name not in _OPERATIONS:
                raise NotImplementedError(f"CasADi has no {name}.")
            return _OPERATIONS[name](*map(convert, node.ufl_operands))
        else:
            symbols = data
        return symbols.setdefault(node, casadi.SX.sym("scalar"))

    return convert(_in_scalars(expression)), features, tests, data
