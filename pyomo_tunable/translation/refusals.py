"""The models that are refused, each by the name of what is in the way."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxBlockData,
)
from pyomo.contrib.solver.common.util import IncompatibleModelError
from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.visitor import identify_variables
from pyomo.core.kernel.block import IBlock

CONTAINERS = (Block, ExternalGreyBoxBlock)
SUPPORTED = (*CONTAINERS, Constraint, Objective, Suffix)


class UnsupportedModelError(IncompatibleModelError, ValueError):
    """The model has something that a solver for smooth, continuous problems cannot take."""


def require_model(model: Any) -> None:
    """Refuses whatever is no concrete model or block."""
    if isinstance(model, IBlock):
        raise UnsupportedModelError(
            "pyomo.kernel models are not supported. Build a pyomo.environ.ConcreteModel."
        )
    if not isinstance(model, BlockData):
        raise TypeError(f"A Pyomo model or block is wanted, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ValueError("The model is abstract. Solve the result of its create_instance().")


def require_supported(blocks: Sequence[Any]) -> None:
    """Refuses the blocks' active components of other types than ``SUPPORTED``."""
    for block in blocks:
        ctypes = block.collect_ctypes(descend_into=False) - set(SUPPORTED)
        for ctype in sorted(ctypes, key=lambda ctype: ctype.__name__):
            if issubclass(ctype, ActiveComponent):
                for data in block.component_data_objects(ctype, active=True, descend_into=False):
                    raise UnsupportedModelError(
                        f"'{data.name}' is an active {ctype.__name__}. "
                        "Transform it into ordinary constraints, or deactivate it."
                    )


def require_attached(variable: Any, user: Any) -> None:
    """Refuses an output of a block that was deleted or declared again, collected yet or not."""
    component = variable.parent_component()
    if component is not None and component._parent is None:  # never part of a model
        return
    block = None if component is None else component.parent_block()
    if block is None or (
        isinstance(block, ExternalGreyBoxBlockData)
        and (block.parent_component() is None or block.parent_block() is None)
    ):
        raise UnsupportedModelError(
            f"'{user.name}' still uses a variable or an output that was deleted. If its block was "
            f"declared again, declare '{user.name}' again too."
        )


def require_continuous(variables: Sequence[Any]) -> None:
    """Refuses the variables that a continuous solver cannot move."""
    kinds = {(id(v.parent_component()), id(v.domain), v.fixed): v for v in reversed(variables)}
    for variable in reversed(kinds.values()):
        if variable.ctype.__name__ == "DerivativeVar":
            raise UnsupportedModelError(
                f"'{variable.name}' is a derivative that is not discretised. "
                "Apply dae.collocation or dae.finite_difference first."
            )
        if not variable.fixed and not variable.is_continuous():
            raise UnsupportedModelError(
                f"Variable '{variable.name}' has the discrete domain {variable.domain}. "
                "Fix it, or relax it with the transformation core.relax_integer_vars."
            )


def require_connected(box: Any, inputs: Sequence[Any], replaced: dict[int, str]) -> None:
    """Refuses a black box whose variables no longer mean what they did when it was declared.

    Pyomo's transformations rewrite expressions, and do not look into such a block.
    """
    for variable in {id(v.parent_component()): v for v in inputs}.values():
        if variable.parent_component() is None or variable.parent_block() is None:
            raise UnsupportedModelError(
                f"Block '{box.name}' has an input that was deleted from the model, or never added "
                "to it. Declare the block after any transformation that replaces variables."
            )
    for variable in _variables_of(box, inputs) if replaced else ():
        if id(variable) in replaced:
            raise UnsupportedModelError(
                f"Block '{box.name}' uses '{variable.name}', which {replaced[id(variable)]}"
            )


def replaced_variables(blocks: Sequence[Any]) -> dict[int, str]:
    """What transformations did to variables, by ``id``, read from the records that they leave."""
    around, replaced = list(blocks), {}
    parent = blocks[0].parent_block() if blocks else None
    while parent is not None:
        around.append(parent)
        parent = parent.parent_block()
    for block in around:
        for component, factor in vars(block).get("component_scaling_factor_map", {}).items():
            if factor != 1:
                replaced[id(component)] = (
                    "core.scale_model has rescaled. Solve the model without that transformation: "
                    "the solver reads the suffix scaling_factor itself."
                )
        for variable in getattr(block.component("_var_aggregator_info"), "var_to_z", ()):
            replaced[id(variable)] = (
                "contrib.aggregate_vars has replaced. Solve the model without that transformation."
            )
    return replaced


def _variables_of(box: Any, inputs: Sequence[Any]) -> Iterator[Any]:
    yield from inputs
    yield from box.outputs.values()
    for data in box.component_data_objects((Constraint, Objective), active=True):
        yield from identify_variables(data.expr)
