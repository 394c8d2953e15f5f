"""What a ``TunableBlock`` holds: its callbacks, as a model that PyNumero can evaluate too."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy import sparse

from pyomo_tunable.arrays import Array
from pyomo_tunable.components.given_runs import read_runs
from pyomo_tunable.components.variables import declared_bounds, names_of, starting_values
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.problem import Block
from pyomo_tunable.settings import Settings


class Shared(dict[str, Any]):
    """Arguments that clones of a model share, because a simulator can rarely be copied."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Shared":
        return self


class Simulator(ExternalGreyBoxModel):
    """A block's declaration. ``callbacks`` holds fields of ``Block``.

    This package's solvers use only ``block``. The other methods serve Pyomo's ``cyipopt`` solver,
    which needs matrices whose pattern never changes.
    """

    def __init__(self, inputs: list[Any], outputs: Sequence[Hashable], callbacks: Shared) -> None:
        self._declared = inputs
        self.inputs = self._entries()
        self.outputs = list(outputs)
        self.callbacks = callbacks
        self._x = self._weights = np.empty(0)
        self._box: BlackBox | None = None
        self._name = ""
        self._is_placed = False

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_box": None}

    def block(self, name: str) -> Block:
        """The black box, with inputs 0, 1, ..."""
        if (
            size := sum(len(given) if given.is_indexed() else 1 for given in self._declared)
        ) != len(self.inputs):
            raise ValueError(
                f"Block '{name}' was declared with {len(self.inputs)} inputs, and those variables "
                f"now have {size} entries. Declare the block after discretising the model."
            )
        callbacks = dict(self.callbacks)
        runs = callbacks.pop("runs", None)
        block = Block(
            name=name,
            inputs=np.arange(len(self.inputs)),
            input_names=names_of(self.inputs),
            output_names=[str(output) for output in self.outputs],
            failures=(PyNumeroEvaluationError,),
            **callbacks,
        )
        return block if runs is None else dataclasses.replace(block, runs=read_runs(runs, block))

    def input_names(self) -> list[int]:
        return list(range(len(self.inputs)))

    def output_names(self) -> list[Hashable]:
        return self.outputs

    def finalize_block_construction(self, pyomo_block: Any) -> None:
        self._name = pyomo_block.name

    def set_input_values(self, input_values: Array) -> None:
        self._x, self._box = np.array(input_values, dtype=float), None
        self._is_placed = True

    def set_output_constraint_multipliers(self, multipliers: Array) -> None:
        self._weights = np.array(multipliers, dtype=float)

    def evaluate_outputs(self) -> Array:
        return self._evaluate(BlackBox.value)

    def evaluate_jacobian_outputs(self) -> sparse.coo_matrix:
        jacobian = self._evaluate(BlackBox.jacobian)
        rows, columns = np.indices(jacobian.shape).reshape(2, -1)
        return sparse.coo_matrix((jacobian.ravel(), (rows, columns)), shape=jacobian.shape)

    @property
    def evaluate_hessian_outputs(self) -> Callable[[], sparse.coo_matrix]:
        """PyNumero takes the presence of this attribute to mean that there is a Hessian."""
        if self.callbacks.get("hessian") is None:
            raise AttributeError("The block has no hessian.")
        return self._lower_hessian

    def _entries(self) -> list[Any]:
        groups = [given.values() if given.is_indexed() else [given] for given in self._declared]
        return [variable for group in groups for variable in group]

    def _lower_hessian(self) -> sparse.coo_matrix:
        hessian = self._evaluate(BlackBox.hessian, self._weights) @ np.eye(self._x.size)
        triangle = np.tril_indices(self._x.size)
        return sparse.coo_matrix((hessian[triangle], triangle), shape=hessian.shape)

    def _evaluate(self, method: Callable[..., Any], *arguments: Array) -> Any:
        if self._box is None and self.block(self._name).value is None:
            raise ValueError(f"Block '{self._name}' has no value, so only tunable_sqp can use it.")
        if not self._is_placed:  # MindtPy asks for the Jacobian at the solution that was loaded
            self._x, self._box = starting_values(self.inputs, *declared_bounds(self.inputs)), None
        if self._box is None:
            block, settings = self.block(self._name), Settings()
            lower, upper = declared_bounds(self.inputs)
            # IPOPT relaxes the bounds a little.
            self._x = np.clip(self._x, lower, upper)
            differences = Differences(lower, upper, np.ones(lower.size), settings.difference_step)
            ledger = Ledger(settings, block.comm)
            self._box = BlackBox(block, differences, ledger, Memory(ledger, [], None))
        try:
            return method(self._box, self._x, *arguments)
        except EvaluationError as error:
            raise PyNumeroEvaluationError(str(error)) from error
