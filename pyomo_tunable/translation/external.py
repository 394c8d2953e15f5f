"""The calls of Pyomo's ``ExternalFunction``s as black boxes."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.common.numeric_types import value
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.core.base.external import PythonCallbackFunction

from pyomo_tunable.arrays import Array
from pyomo_tunable.problem import Block
from pyomo_tunable.translation.graph import Graph, Node
from pyomo_tunable.translation.mapping import Placed

# Marks the arguments of a call that are the box's inputs.
FREE = ...


class ExternalCalls:
    """Makes a black box of each distinct call.

    Attributes:
        arguments: For each expression that is an argument, the leaf that is the box's input.
        ranges: For each such leaf, bounds on the values that its expression can take.
    """

    def __init__(self, graph: Graph, variables: dict[Node, Any]) -> None:
        self.boxes: dict[Any, Placed] = {}
        self.arguments: dict[Node, Node] = {}
        self.ranges: dict[Node, tuple[float | None, float | None]] = {}
        self._graph = graph
        self._variables = variables
        self._counts: Counter[str] = Counter()

    def output(self, call: Any, operands: list[Node]) -> Node | None:
        """The leaf of the call's result, or ``None`` if no argument can move."""
        template, inputs = [], []
        for argument, node in zip(call.args, operands, strict=True):
            if node is None or node in self._graph.constants:
                template.append(value(argument))
                continue
            template.append(FREE)
            if node not in self._variables and node not in self.arguments:
                self.arguments[node] = self._graph.leaf()
                self.ranges[self.arguments[node]] = _range(argument)
            inputs.append(self.arguments.get(node, node))
        if not inputs:
            return None
        key = (id(call._fcn), repr(template), *inputs)
        if key not in self.boxes:
            name = call._fcn.name
            self._counts[name] += 1
            if self._counts[name] > 1:
                name = f"{name} (call {self._counts[name]})"
            block = _external_block(name, call._fcn, template)
            self.boxes[key] = Placed(block, inputs, [self._graph.leaf()], needs_interior=True)
        return self.boxes[key].outputs[0]


def _range(expression: Any) -> tuple[float | None, float | None]:
    """By interval arithmetic. A single value is no range: it would fix the input."""
    try:
        lower, upper = compute_bounds_on_expr(expression)
    except (PyomoException, ArithmeticError, ValueError, TypeError, NotImplementedError):
        return None, None
    return (lower, upper) if lower is None or upper is None or lower < upper else (None, None)


@dataclass(frozen=True)
class _Call:
    """``evaluate(arguments, order, fixed)`` gives the derivative of that order in all arguments."""

    name: str
    evaluate: Callable[[list[Any], int, list[bool]], Any]
    template: Sequence[Any]

    @property
    def free(self) -> list[int]:
        return [place for place, argument in enumerate(self.template) if argument is FREE]

    def value(self, x: Array) -> Any:
        return self._ask(x, 0)

    def jacobian(self, x: Array) -> Any:
        gradient = self._entries(x, 1, len(self.template))
        return [gradient[place] for place in self.free]

    def hessian(self, x: Array, weights: Array) -> Array:
        size = len(self.template)
        triangle = self._entries(x, 2, size * (size + 1) // 2)
        # The upper triangle comes column by column.
        rows = [
            [triangle[min(i, j) + max(i, j) * (max(i, j) + 1) // 2] for j in self.free]
            for i in self.free
        ]
        return weights[0] * np.array(rows, dtype=float)

    def _ask(self, x: Array, order: int) -> Any:
        inputs = iter(x.tolist())
        arguments = [next(inputs) if argument is FREE else argument for argument in self.template]
        return self.evaluate(arguments, order, [given is not FREE for given in self.template])

    def _entries(self, x: Array, order: int, wanted: int) -> Any:
        entries = np.ravel(np.array(self._ask(x, order), dtype=object))
        if entries.size != wanted:
            raise ValueError(
                f"ExternalFunction '{self.name}': the {('gradient', 'hessian')[order - 1]} has "
                f"{entries.size} entries; {wanted} are wanted."
            )
        return entries


def _separate(callbacks: Sequence[Any], arguments: list[Any], order: int, fixed: Any) -> Any:
    return callbacks[0](*arguments) if order == 0 else callbacks[order](arguments, fixed)


def _joint(fgh: Any, arguments: list[Any], order: int, fixed: Any) -> Any:
    return fgh(arguments, order, fixed)[order]


def _compiled(function: Any, arguments: list[Any], order: int, fixed: Any) -> Any:
    return function.evaluate_fgh(arguments, fixed, order)[order]


def _external_block(name: str, function: Any, template: Sequence[Any]) -> Block:
    """The box for one call. ``template`` holds the constant arguments, and ``FREE`` elsewhere."""
    has_gradient = has_hessian = True
    if not isinstance(function, PythonCallbackFunction):
        evaluate = partial(_compiled, function)
    else:
        # Pyomo appends an identifier to the arguments, and its own way to a derivative evaluates
        # the function once more. So the callbacks are called directly.
        template = template[:-1]
        if function._fgh is None:
            evaluate = partial(_separate, (function._fcn, function._grad, function._hess))
            has_gradient, has_hessian = function._grad is not None, function._hess is not None
        else:
            # Nothing short of calling it tells whether an fgh callback has second derivatives.
            evaluate, has_hessian = partial(_joint, function._fgh), False
    call = _Call(name, evaluate, template)
    return Block(
        name=name,
        inputs=np.arange(len(call.free)),
        input_names=[f"argument {place + 1}" for place in call.free],
        output_names=["value"],
        value=call.value,
        jacobian=call.jacobian if has_gradient else None,
        hessian=call.hessian if has_hessian else None,
        identity=repr([given for given in template if isinstance(given, int | float | str)]),
        failures=(PyNumeroEvaluationError,),
    )
