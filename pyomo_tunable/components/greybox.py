"""A user's ``ExternalGreyBoxModel`` as a black box."""

from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.components.simulator import Simulator
from pyomo_tunable.evaluation.shapes import as_array
from pyomo_tunable.problem import Block


class GreyBox:
    """Stacks a grey box's outputs, equality residuals and objective, in this order."""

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
        self.has_hessian = all(hasattr(model, f"evaluate_hessian_{part}") for part in self.parts)
        self._x: Array | None = None

    def value(self, x: Array) -> Array:
        """All the model's values."""
        self._move(x)
        parts = self.parts.items()
        return np.concatenate([self._ask(f"evaluate_{part}", (size,)) for part, size in parts])

    def jacobian(self, x: Array) -> Array:
        """Their Jacobian."""
        self._move(x)
        rows = [
            self._ask(f"evaluate_jacobian_{part}", (size, x.size))
            for part, size in self.parts.items()
            if part != "objective"
        ]
        if "objective" in self.parts:
            gradient = np.ravel(self.model.evaluate_grad_objective())
            # PyNumero wants zeros for the outputs after the inputs' entries.
            if gradient.size == x.size + self.outputs:
                gradient = gradient[: x.size]
            rows.append(as_array(gradient, (1, x.size), self._source("evaluate_grad_objective")))
        return np.vstack(rows)

    def hessian(self, x: Array, weights: Array) -> sparse.csc_array:
        """The weighted sum of their Hessians, of which the model gives the lower triangles."""
        self._move(x)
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

    def _ask(self, method: str, shape: tuple[int, ...]) -> Array:
        return as_array(getattr(self.model, method)(), shape, self._source(method))


def array_block(data: Any, adapters: dict[int, GreyBox]) -> Block:
    """The black box of a ``TunableBlock`` or any other grey-box block, with inputs 0, 1, ...

    Blocks that share a model share its entry in ``adapters``, which knows the model's last inputs.
    """
    model = getattr(data, "_ex_model", None)
    if model is None:
        raise ValueError(f"Block '{data.name}' has no external model. Set one, or deactivate it.")
    if isinstance(model, Simulator):
        return model.block(data.name)
    box = adapters.setdefault(id(model), GreyBox(data.name, model))
    names = [*model.output_names(), *model.equality_constraint_names()]
    return Block(
        name=data.name,
        inputs=np.arange(len(data.inputs)),
        input_names=[variable.name for variable in data.inputs.values()],
        output_names=[str(name) for name in names] + ["objective"] * ("objective" in box.parts),
        value=box.value,
        jacobian=box.jacobian,
        hessian=box.hessian if box.has_hessian else None,
        failures=(PyNumeroEvaluationError,),
    )
