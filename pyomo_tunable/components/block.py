"""``TunableBlock``, the Pyomo component that holds a simulation."""

import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxBlockData,
)
from pyomo.core import Block
from pyomo.core.base.component import ComponentBase, ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index, UnindexedComponent_set
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.initializer import Initializer
from pyomo.core.base.var import Var, VarData
from pyomo.util import check_units

from pyomo_tunable.arrays import Array
from pyomo_tunable.components.given_runs import is_by_block
from pyomo_tunable.components.simulator import Shared, Simulator
from pyomo_tunable.fidelities import Fidelities
from pyomo_tunable.problem import Structure

FUNCTIONS = ("value", "jacobian", "hessian", "surrogate")
STRUCTURE = ("inputs", "outputs")
ARGUMENTS = (*STRUCTURE, *FUNCTIONS, "comm", "identity", "metric", "structure", "runs")

# assert_units_consistent refuses a model with any type of component that is not in its table.
_UNIT_CHECKS = getattr(check_units, "_component_data_handlers", {})
_UNIT_CHECKS.setdefault(ExternalGreyBoxBlock, _UNIT_CHECKS.get(Block))


class TunableBlockData(ExternalGreyBoxBlockData):
    """One simulation. ``inputs[i]`` are the model's variables, ``outputs[name]`` its results."""

    def _declare(self, inputs: Any = None, outputs: Any = None, **callbacks: Any) -> None:
        where = f"TunableBlock '{self.name}'"
        if (jacobian := callbacks.get("jacobian")) is False or jacobian is True:
            del callbacks["jacobian"]
        for name, given in callbacks.items():
            if name not in ARGUMENTS:
                raise TypeError(f"{where} has no argument '{name}'. It has {', '.join(ARGUMENTS)}.")
            is_ladder = name == "surrogate" and isinstance(given, Fidelities)
            if name in FUNCTIONS and not (callable(given) or is_ladder):
                raise TypeError(f"{where}: {name} must be callable, not {given!r:.60}.")
        if "value" not in callbacks:
            if "surrogate" not in callbacks:
                raise ValueError(f"{where} needs a value, a surrogate, or both.")
            if jacobian is True or "jacobian" in callbacks or "hessian" in callbacks:
                raise ValueError(f"{where} has derivatives but no value that they belong to.")
        if not isinstance(callbacks.get("identity", ""), str):
            raise TypeError(f"{where}: identity must be text.")
        if "comm" in callbacks and not hasattr(callbacks["comm"], "allgather"):
            raise TypeError(f"{where}: comm must be an mpi4py communicator.")
        if jacobian is True:
            callbacks |= {"jacobian": callbacks["value"], "is_joint": True}
        given = [] if inputs is None else list(_flatten(inputs, where))
        simulator = Simulator(given, _names(outputs, where), Shared(callbacks))
        if not simulator.inputs:
            raise ValueError(f"{where} needs at least one variable as inputs.")
        if "metric" in callbacks:
            simulator.callbacks["metric"] = _metric(callbacks["metric"], simulator.inputs, where)
        if "structure" in callbacks:
            simulator.callbacks["structure"] = _structure(callbacks["structure"], where)
        self.set_external_model(simulator, inputs=simulator.inputs)


@ModelComponentFactory.register("A simulation whose outputs are functions of model variables.")
class TunableBlock(ExternalGreyBoxBlock):
    """A simulation in a Pyomo model: ``block.outputs[name]`` goes into any expression.

    ``TunableBlock(inputs, outputs, value=None, jacobian=None, hessian=None, surrogate=None)``

    Args:
        inputs: The model's own variables: a ``Var`` in index order, or a list of them.
        outputs: The names of the p outputs.
        value: ``value(x)``, the true outputs, shape (p,), for a float array of shape (n,).
        jacobian: ``jacobian(x)``, shape (p, n). Without it, fitted models or differences.
            ``True`` says that ``value`` returns the outputs and their Jacobian.
        hessian: ``hessian(x, weights)``, the weighted sum of the outputs' Hessians: dense, sparse
            or a ``LinearOperator``. Without it, quasi-Newton.
        surrogate: ``Levels``, ``Average``, ``LowFidelity`` or ``AtTolerance``; or a builder,
            ``surrogate(request)``, of a cheap model that is accurate at ``request.x``.
        comm: The mpi4py communicator over which the callbacks are collective.
        identity: Text that tells a checkpoint which simulator this is.
        metric: Where inputs are the values of a field, the diagonal of its inner product, such as
            the lumped mass: an entry for each input, and 0 for those outside the field.
        runs: True runs made elsewhere: ``(inputs, outputs)``, as arrays with a row for each run or
            as DataFrames, or a table from ``results.solver.runs``.
        structure: What else is known of such fields, as a dict with any of ``stiffness``,
            ``labels`` and ``local_hessian``.
        rule: ``rule(block, *index)`` may return further arguments as a dict. If the arguments are
            complete without it, it runs after ``outputs`` exists, and may add to the block.

    Index sets come first, as for any block, and the arguments then by keyword. Each may be a dict
    by index, and ``inputs`` and ``outputs`` may be rules of the parent block and the index.
    """

    _ComponentDataClass = TunableBlockData

    def __new__(cls, *args: Any, **kwargs: Any) -> "TunableBlock":
        if cls is TunableBlock:
            sets = () if _starts_with_inputs(args, kwargs) else args
            indexed = any(given is not UnindexedComponent_set for given in sets)
            return super().__new__(IndexedTunableBlock if indexed else ScalarTunableBlock)
        return super().__new__(cls)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        starts_with_inputs = _starts_with_inputs(args, kwargs)
        given = {name: kwargs.pop(name) for name in ARGUMENTS if name in kwargs}
        if starts_with_inputs:
            positional = dict(zip(STRUCTURE + FUNCTIONS, args, strict=False))
            if len(positional) < len(args) or positional.keys() & given.keys():
                raise TypeError("TunableBlock got too many arguments, or one of them twice.")
            given, args = positional | given, ()
        if unknown := sorted(kwargs.keys() - {"rule", "name", "doc", "concrete", "dense"}):
            raise TypeError(
                f"TunableBlock has no argument '{unknown[0]}'. It has {', '.join(ARGUMENTS)}."
            )
        given = {name: argument for name, argument in given.items() if argument is not None}
        # A clone of the model gets its own variables, and the same simulator.
        self._structure = {name: _lasting(given.pop(name)) for name in STRUCTURE if name in given}
        self._callbacks = Shared(given)
        self._user_rule = Initializer(kwargs.pop("rule", None))
        ExternalGreyBoxBlock.__init__(self, *args, rule=_fill, **kwargs)

    def _arguments(self, parent: Any, index: Any) -> dict[str, Any]:
        """The arguments that the constructor got for one index."""
        arguments = {**self._structure, **self._callbacks}
        for name, given in arguments.items():
            if isinstance(given, Mapping) and self.is_indexed() and not is_by_block(given):
                if index not in given:
                    raise KeyError(f"TunableBlock '{self.name}': {name} has no entry {index!r}.")
                arguments[name] = given[index]
            elif name in STRUCTURE and callable(given) and not isinstance(given, ComponentBase):
                arguments[name] = Initializer(given)(parent, index)
        return arguments


class ScalarTunableBlock(TunableBlockData, TunableBlock):
    """A ``TunableBlock`` without an index."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        ExternalGreyBoxBlockData.__init__(self, component=self)
        TunableBlock.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = TunableBlock.display


class IndexedTunableBlock(TunableBlock):
    """One simulation for each index."""


def _fill(data: TunableBlockData, *_: Any) -> None:
    """The rule of every ``TunableBlock``."""
    component, index, parent = data.parent_component(), data.index(), data.parent_block()
    arguments, rule = component._arguments(parent, index), component._user_rule
    complete = arguments.keys() >= set(STRUCTURE) and arguments.keys() & {"value", "surrogate"}
    if rule is not None and not complete:
        returned = rule(data, index)
        if isinstance(returned, TunableBlock):
            returned = returned._arguments(parent, None)
        arguments |= returned or {}
    data._declare(**{name: given for name, given in arguments.items() if given is not None})
    if rule is not None and complete and isinstance(rule(data, index), Mapping):
        raise TypeError(
            f"TunableBlock '{data.name}' is complete without its rule, which therefore cannot "
            "return arguments. Let the rule return the inputs as well."
        )


def _starts_with_inputs(args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> bool:
    """Whether the positional arguments are the inputs and what follows, rather than index sets."""
    if not args or "inputs" in kwargs:
        return False
    first = args[0][0] if isinstance(args[0], list | tuple) and args[0] else args[0]
    return "rule" not in kwargs or isinstance(first, Var | VarData | IndexedComponent_slice)


def _lasting(given: Any) -> Any:
    """``given``, or a list of its items if they can be read only once or cannot be copied."""
    if isinstance(given, ComponentBase | Mapping | str) or not isinstance(given, Iterable):
        return given
    return list(given)


def _flatten(inputs: Any, where: str) -> Iterator[Var | VarData]:
    if isinstance(inputs, Var | VarData):
        yield inputs
    elif isinstance(inputs, Iterable) and not isinstance(inputs, str | ComponentBase):
        for item in inputs:
            yield from _flatten(item, where)
    else:
        raise TypeError(
            f"{where}: inputs must be Pyomo variables, and '{inputs}' is a "
            f"{type(inputs).__name__}. Use a fixed variable for a parameter, and a variable "
            "with a constraint for an expression."
        )


def _metric(given: Any, inputs: list[Any], where: str) -> Array:
    try:
        metric = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{where}: metric must be an array, not {given!r:.60}.") from None
    if metric.shape != (len(inputs),):
        raise ValueError(
            f"{where}: metric has shape {metric.shape}; an entry for each of the {len(inputs)} "
            "inputs is wanted."
        )
    if not ((metric >= 0) & np.isfinite(metric)).all():
        raise ValueError(f"{where}: the entries of metric must be finite, and 0 or more.")
    return metric


def _structure(given: Any, where: str) -> Structure:
    known = [field.name for field in dataclasses.fields(Structure)]
    if not isinstance(given, Mapping) or given.keys() - set(known):
        raise TypeError(f"{where}: structure must be a dict with some of the keys {known}.")
    return Structure(**given)


def _names(outputs: Any, where: str) -> list[Hashable]:
    listed = [outputs] if isinstance(outputs, str) else outputs
    names = list(listed) if isinstance(listed, Iterable) else []
    if not names or isinstance(outputs, Var) or any(isinstance(n, ComponentBase) for n in names):
        raise TypeError(f"{where}: outputs must be a list of names, such as ['drag', 'lift'].")
    if len({str(name) for name in names}) < len(names):
        raise ValueError(f"{where}: the names of the outputs must differ, and they are {names}.")
    return names
