"""Turns reduced functionals into a ``TunableBlock``."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import pyomo.environ as pyo
from pyadjoint import no_annotations
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_models import internals
from firedrake_models.inputs import check_count, new_variables, values_of
from firedrake_models.levels.builder import multilevel_builder
from firedrake_models.levels.fields import metric_of
from firedrake_models.problem import Array
from firedrake_models.taped.audit import audit
from firedrake_models.taped.controls import CHANGES, Controls, flatten
from firedrake_models.taped.hierarchy import coarser_outputs
from firedrake_models.taped.prices import Prices
from firedrake_models.taped.reading import identity, taped_level
from firedrake_models.taped.refusals import WrongReplay
from firedrake_models.taped.replay import TapedModel
from firedrake_models.taped.shapes import at_rest
from firedrake_models.taped.slopes import SlopeCheck
from pyomo_tunable import TunableBlock

NOT_TAPED = (
    "Call continue_annotation() before the computation, and make the Control from the Function "
    "that enters it. Changes through .dat.data, and Constants, are not taped."
)


class TapedSimulator:
    """A computation that pyadjoint has taped, ready to go into a Pyomo model.

    Args:
        outputs: ``ReducedFunctional``s of the same controls, by name. The inputs are the controls'
            entries in order: a ``Function``'s in Firedrake's global order.
        coarse: the same outputs from coarser meshes or longer time steps, the coarsest first. A
            control field lives on its own tape's mesh. A ``MeshHierarchy`` supplies one by itself.
    """

    @no_annotations
    def __init__(
        self, outputs: Mapping[str, Any], coarse: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        self._full = _model(outputs, outputs, "outputs")
        self._names = list(outputs)
        self._comm = _communicator(outputs, self._full)
        # A run changes what a schedule leaves on its tape.
        is_scheduled = any(run.is_scheduled for run in self._full.taped_runs)
        known = identity(self._full, self._comm) if is_scheduled else None
        taped = _taped_outputs(outputs, self._full)
        _audit(self._full, self._comm)
        if any(run.has_changed for run in self._full.runs):
            taped = None
        self._identity = known or identity(self._full, self._comm)
        coarse = [coarse] if isinstance(coarse, Mapping) else list(coarse)
        prices = Prices(self._full)
        if not coarse and prices.pays(0.0):
            coarse = list(coarser_outputs(outputs, self._full))
        given = [_model(other, outputs, f"coarse[{index}]") for index, other in enumerate(coarse)]
        costs = [prices.of(model) for model in (*given, self._full)]
        if costs != sorted(costs):
            raise ValueError("List coarser tapes only, the coarsest first.")
        self._coarse = [model for model in given if prices.pays(prices.of(model))]
        models = (self._full, *self._coarse)
        with at_rest([variable for model in models for variable in model.resting]):
            fine, *levels = (taped_level(m, _present_values(m), prices.of(m)) for m in models)
            self._level = replace(
                fine, model=SlopeCheck(self._full, self._names), start_values=taped
            )
            self._builder = multilevel_builder(self._level, levels)

    @no_annotations
    def variables(self, **keywords: Any) -> pyo.Var:
        """A ``Var`` with an entry for each input, at the controls' present values."""
        return new_variables(_present_values(self._full), keywords)

    def block(self, inputs: Any) -> TunableBlock:
        """A block with the outputs, whose ``inputs`` are the controls' entries in order."""
        check_count(inputs, self._full.controls.count)
        return TunableBlock(
            inputs=inputs,
            outputs=self._names,
            value=self._level.model.value,
            jacobian=self._level.model.jacobian,
            surrogate=self._builder,
            comm=self._comm,
            identity=self._identity,
            metric=metric_of(self._level.fields),
            structure=self._level.structure,
        )

    @no_annotations
    def load(self, inputs: Any) -> None:
        """Puts the values of ``inputs`` into the control functions, and onto the tape."""
        self._full.load(values_of(inputs, self._full.controls.count))

    def counts(self) -> dict[str, int]:
        """The forward runs so far of the finest tape (``fom``) and of the others, and its adjoints.

        The other entries are those of ``Simulator``, and 0.
        """
        return {
            "fom_solves": self._full.solves,
            "fom_adjoints": self._full.adjoints,
            "fom_factorizations": 0,
            "coarse_solves": sum(model.solves for model in self._coarse),
            "rom_solves": 0,
            "rom_size": 0,
        }


def _model(outputs: Any, names: Any, where: str) -> TapedModel:
    """One level's functionals, checked and in the order of ``names``."""
    if not isinstance(outputs, Mapping) or not outputs:
        raise TypeError(f"{where} must be a dictionary of names and their ReducedFunctionals.")
    if outputs.keys() != names.keys():
        raise ValueError(f"{where} has the outputs {list(outputs)}, and not {list(names)}.")
    controls = None
    for name, functional in outputs.items():
        output = f"{where}[{name!r}]"
        if not isinstance(functional, AbstractReducedFunctional):
            raise TypeError(
                f"{output} must be a ReducedFunctional, not {type(functional).__name__}."
            )
        if not isinstance(getattr(functional, "functional", 0.0), float):
            raise TypeError(
                f"{output} must be a number, not a {type(functional.functional).__name__}."
            )
        if getattr(functional, "derivative_components", None):
            raise ValueError(f"{output} has derivative_components. Fix those variables instead.")
        controls = controls or Controls(functional.controls)
        if [control.block_variable for control in functional.controls] != controls.variables:
            raise ValueError(
                f"{output} has other controls than the first output, or another order."
            )
    assert controls is not None
    model = TapedModel([outputs[name] for name in names], controls)
    _check_dependences(model, list(names), where)
    return model


def _audit(model: TapedModel, comm: Any) -> None:
    """Checks the replay, and brings the tapes' fixed data up to date. All ranks refuse together."""
    reason = None
    try:
        for run in model.taped_runs:
            if run.keeps:
                audit(run)
    except WrongReplay as error:
        reason = str(error)
    except internals.Missing as missing:
        missing.warn("The tape's replay is not checked.")
    if reason := next(filter(None, comm.allgather(reason)), None):
        raise ValueError(reason)
    model.refresh()


def _check_dependences(model: TapedModel, names: list[str], where: str) -> None:
    if any(not run.has_tape for run in model.runs):
        return
    used = set()
    for run in model.runs:
        for index, functional in run.functionals.items():
            if functional.functional.block_variable not in run.varying:
                raise ValueError(f"{where}[{names[index]!r}] depends on no control. {NOT_TAPED}")
            used.add(functional.functional.block_variable)
        used.update(variable for block in run.blocks for variable in block.get_dependencies())
    if unused := [i for i, variable in enumerate(model.controls.variables) if variable not in used]:
        warnings.warn(
            f"Control {unused[0]} of {where} reaches no output. {NOT_TAPED}", stacklevel=5
        )


def _present_values(model: TapedModel) -> Array:
    """What the controls hold; the taped value of one that the computation itself overwrites."""
    computed = {
        v.output
        for run in model.runs
        for b in run.blocks
        for v in b.get_outputs()
        if isinstance(v.output, fd.Function)
    }
    values = []
    for control in model.controls.controls:
        is_own = isinstance(control.control, float) or (
            isinstance(control.control, fd.Function) and control.control in computed
        )
        values.append(flatten(control.tape_value() if is_own else control.control))
    return np.concatenate(values)


def _taped_outputs(outputs: Mapping[str, Any], model: TapedModel) -> Array | None:
    """What the script computed, if that was for the controls' present values."""
    controls = model.controls.controls
    for run in model.runs:
        if not run.has_tape or run.whole.recompute_count or any(v in CHANGES for v in run.inputs):
            return None
    taped = np.concatenate([flatten(control.tape_value()) for control in controls])
    if not np.array_equal(taped, _present_values(model)):
        return None
    return np.array([each.scale * float(each.functional) for each in outputs.values()])


def _communicator(outputs: Mapping[str, Any], model: TapedModel) -> Any:
    """The ranks that run the tapes together."""
    for functional in outputs.values():
        if hasattr(functional, "ensemble"):
            return functional.ensemble.global_comm
    given = [
        v.output for run in model.runs for block in run.blocks for v in block.get_dependencies()
    ]
    comms = [each.comm for each in given if isinstance(each, fd.Function | fd.MeshGeometry)]
    return max(comms, key=lambda comm: comm.size, default=fd.COMM_SELF)
