"""A user's ``ExternalGreyBoxModel`` as a black box."""

import threading
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.components.simulator import Simulator
from pyomo_tunable.components.variables import names_of
from pyomo_tunable.evaluation.shapes import Layout, as_array
from pyomo_tunable.problem import Block


class GreyBox:
    """Stacks a grey box's outputs, equality residuals and objective, in this order.

    A grey box has a state, so threads take turns at it.
    """

    def __init__(self, name: str, model: Any) -> None:
        self.name = name
        self.model = model
        self.outputs = model.n_outputs()
        self.residuals = model.n_equality_constraints()
        sizes = {
            "outputs": self.outputs,
            "equality_constraints": self.residuals,
            "objective": int(model.has_objective()),
        }
        self.parts = {part: size for part, size in sizes.items() if size}
        inputs = model.n_inputs()
        self._layouts = {part: Layout.unnamed(size, inputs) for part, size in self.parts.items()}
        self.has_hessian = all(hasattr(model, f"evaluate_hessian_{part}") for part in self.parts)
        self._x: Array | None = None
        self._turn = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_turn": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _turn=threading.Lock())

    def value(self, x: Array) -> Array:
        """All the model's values."""
        with self._turn:
            self._move(x)
            return np.concatenate([self._values(part, size) for part, size in self.parts.items()])

    def jacobian(self, x: Array) -> sparse.csr_array:
        """Their Jacobian."""
        with self._turn:
            self._move(x)
            rows = [self._rows(part, x.size) for part in self.parts]
        return sparse.vstack([sparse.csr_array(part) for part in rows], format="csr")

    def hessian(self, x: Array, weights: Array) -> sparse.csc_array:
        """The weighted sum of their Hessians, of which the model gives the lower triangles."""
        with self._turn:
            self._move(x)
            return self._hessian(x, weights)

    def _hessian(self, x: Array, weights: Array) -> sparse.csc_array:
        if self.outputs:
            self.model.set_output_constraint_multipliers(weights[: self.outputs])
        if self.residuals:
            self.model.set_equality_constraint_multipliers(
                weights[self.outputs :][: self.residuals]
            )
        lower = sparse.csc_array((x.size, x.size))
        for part in self.parts:
            triangle = sparse.tril(getattr(self.model, f"evaluate_hessian_{part}")())
            lower = lower + triangle * (weights[-1] if part == "objective" else 1.0)
        return sparse.csc_array(lower + sparse.tril(lower, -1).T)

    def _move(self, x: Array) -> None:
        """Sets the inputs if they are new, since many models simulate right then."""
        if self._x is None or not np.array_equal(x, self._x):
            self._x = None
            self.model.set_input_values(x.copy())
            self._x = x

    def _source(self, method: str) -> str:
        return f"Block '{self.name}': {method}"

    def _values(self, part: str, size: int) -> Array:
        method = f"evaluate_{part}"
        return as_array(getattr(self.model, method)(), (size,), self._source(method))

    def _rows(self, part: str, inputs: int) -> Any:
        if part != "objective":
            method = f"evaluate_jacobian_{part}"
            returned = getattr(self.model, method)()
            return self._layouts[part].compact_jacobian(returned, self._source(method))
        gradient = np.ravel(self.model.evaluate_grad_objective())
        # PyNumero wants zeros for the outputs after the inputs' entries.
        if gradient.size == inputs + self.outputs:
            gradient = gradient[:inputs]
        return as_array(gradient, (1, inputs), self._source("evaluate_grad_objective"))


def array_block(data: Any, adapters: dict[int, GreyBox]) -> Block:
    """The black box of a ``TunableBlock`` or any other grey-box block, with inputs 0, 1, ...

    Blocks that share a model share its entry in ``adapters``, which knows the model's last inputs.
    """
    model = getattr(data, "_ex_model", None)
    if model is None:
        raise ValueError(f"Block '{data.name}' has no external model. Set one, or deactivate it.")
    if isinstance(model, Simulator):
        return model.block(data.name)
    if id(model) not in adapters:
        adapters[id(model)] = GreyBox(data.name, model)
    box = adapters[id(model)]
    names = [*model.output_names(), *model.equality_constraint_names()]
    return Block(
        name=data.name,
        inputs=np.arange(len(data.inputs)),
        input_names=names_of(list(data.inputs.values())),
        output_names=[str(name) for name in names] + ["objective"] * ("objective" in box.parts),
        value=box.value,
        jacobian=box.jacobian,
        hessian=box.hessian if box.has_hessian else None,
        failures=(PyNumeroEvaluationError,),
    )
