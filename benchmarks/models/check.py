"""Tests a claimed optimum by Pyomo's own values and derivatives, which neither solver uses."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad
from pyomo.core.expr.visitor import identify_variables

# A row may be violated by this much, or by this share of its terms where they exceed 1.
VIOLATION = 1e-6
# Likewise for each entry of the Lagrangian's gradient, and for each multiplier times its slack.
RESIDUAL = 1e-5

# A function's value, its bounds, its multiplier, and its derivative by each variable.
Row = tuple[float, float | None, float | None, float, list[tuple[Any, float]]]


def is_first_order_point(model: Any, duals: Any) -> bool:
    """Whether the model's values are feasible, and stationary with the solver's multipliers."""
    cost = next(model.component_data_objects(pyo.Objective, active=True), None)
    sense = 1 if cost is None else int(cost.sense)
    variables: dict[int, Any] = {}
    terms: dict[int, list[float]] = defaultdict(list)
    for variable, slope in _gradient(cost.expr) if cost is not None else ():
        variables[id(variable)] = variable
        terms[id(variable)].append(sense * slope)
    for value, lower, upper, dual, gradient in _rows(model, duals):
        size = max(1.0, sum(abs(slope * variable.value) for variable, slope in gradient))
        if not _is_complementary(value, lower, upper, sense * dual, size, max(1.0, abs(dual))):
            return False
        for variable, slope in gradient if dual else ():
            variables[id(variable)] = variable
            terms[id(variable)].append(-sense * dual * slope)
    free = (v for v in model.component_data_objects(pyo.Var) if not v.fixed and not v.stale)
    variables |= {id(variable): variable for variable in free}
    return all(
        _is_complementary(v.value, v.lb, v.ub, sum(terms[key]), 1.0, max(1.0, _largest(terms[key])))
        for key, v in variables.items()
    )


def _largest(numbers: list[float]) -> float:
    return max(map(abs, numbers), default=0.0)


def _is_complementary(
    value: float, lower: float | None, upper: float | None, dual: float, size: float, unit: float
) -> bool:
    above = np.inf if lower is None else (value - lower) / size
    below = np.inf if upper is None else (upper - value) / size
    slack = 0.0 if lower is not None and lower == upper else above if dual > 0 else below
    return min(above, below) >= -VIOLATION and min(slack, 1.0) * abs(dual) <= RESIDUAL * unit


def _gradient(expression: Any) -> list[tuple[Any, float]]:
    variables = list(identify_variables(expression, include_fixed=False))
    try:
        slopes = reverse_ad(expression) if variables else {}
    except DifferentiationException:  # as for Expr_if
        return [(variable, _difference(expression, variable)) for variable in variables]
    return [(variable, slopes.get(variable, 1.0)) for variable in variables]


def _difference(expression: Any, variable: Any) -> float:
    start, step, values = variable.value, 1e-7 * (abs(variable.value) or 1.0), []
    for place in (start - step, start + step, start):
        variable.set_value(place, skip_validation=True)
        values.append(pyo.value(expression))
    return (values[1] - values[0]) / (2 * step)


def _rows(model: Any, duals: Any) -> Iterator[Row]:
    for row in model.component_data_objects(pyo.Constraint, active=True):
        yield pyo.value(row.body), row.lb, row.ub, duals.get(row, 0.0), _gradient(row.body)
    for box in model.component_data_objects(ExternalGreyBoxBlock, active=True):
        external, inputs = box.get_external_model(), list(box.inputs.values())
        external.set_input_values(np.array([variable.value for variable in inputs]))
        for n, name in enumerate(external.equality_constraint_names()):
            slopes = external.evaluate_jacobian_equality_constraints().toarray()[n]
            gradient = list(zip(inputs, slopes, strict=True))
            dual = duals[box][f"{box.name}.{name}"]
            yield external.evaluate_equality_constraints()[n], 0, 0, dual, gradient
        for n, name in enumerate(external.output_names()):
            slopes, output = external.evaluate_jacobian_outputs().toarray()[n], box.outputs[name]
            gradient = [*zip(inputs, slopes, strict=True), (output, -1.0)]
            dual = duals[box][f"{box.name}.output_constraints[{name}]"]
            yield external.evaluate_outputs()[n] - output.value, 0, 0, dual, gradient
