"""A call of a Pyomo ``ExternalFunction`` as a black box."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.core.base.external import PythonCallbackFunction

from pyomo_tunable.arrays import Array
from pyomo_tunable.problem import Block

# Marks the arguments of a call that are the box's inputs.
FREE = ...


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


def external_block(name: str, function: Any, template: Sequence[Any]) -> Block:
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
