"""Tapes a computation again, on a coarser mesh of its ``MeshHierarchy``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)
from ufl.algorithms import extract_coefficients

from firedrake_models import internals
from firedrake_models.levels.hierarchy import Coarsening, NotInHierarchy
from firedrake_models.problem.rewriting import dirichlet_data
from firedrake_models.taped.replay import TapedModel, is_plain


def coarser_outputs(outputs: Mapping[str, Any], model: TapedModel) -> list[dict[str, Any]]:
    """The outputs on a coarser mesh; none if the tape holds a step that cannot be carried there."""
    given = [control.control for control in model.controls.controls]
    meshes = [
        each.function_space().mesh().unique() for each in given if isinstance(each, fd.Function)
    ]
    if not (meshes and len(model.runs) == 1 and all(map(is_plain, outputs.values()))):
        return []
    try:
        copy = _Copy(Coarsening(meshes[0]))
        with set_working_tape(Tape()):
            continue_annotation()
            controls = [Control(copy.value(variable)) for variable in model.controls.variables]
            for block in model.runs[0].blocks:
                copy.repeat(block)
            return [
                {
                    name: ReducedFunctional(
                        copy.value(f.functional.block_variable), controls, scale=f.scale
                    )
                    for name, f in outputs.items()
                }
            ]
    except (NotInHierarchy, NotImplementedError, fd.ConvergenceError, internals.Missing):
        return []
    finally:
        pause_annotation()


class _Copy:
    """For each variable of the fine tape, an object of its own on the coarse one."""

    def __init__(self, coarsening: Coarsening) -> None:
        self._to = coarsening
        self._values: dict[Any, Any] = {}

    def value(self, variable: Any) -> Any:
        """What a block has computed, or else fixed data."""
        if variable not in self._values:
            with stop_annotating():
                self._values[variable] = self._data(variable.saved_output)
        return self._values[variable]

    def repeat(self, block: Any) -> None:
        """Does on the coarse mesh what the block did on the fine one."""
        inputs = [self.value(variable) for variable in block.get_dependencies()]
        (output,) = block.get_outputs()
        pairs = zip(block.get_dependencies(), inputs, strict=True)
        known = {
            v.output: value for v, value in pairs if isinstance(value, fd.Function | fd.Cofunction)
        }
        if isinstance(block, internals.AdjFloatExprBlock):
            repeated, number = internals.repeated_arithmetic(block, inputs)
            result = AdjFloat(number)
            get_working_tape().add_block(repeated)
            repeated.add_output(result.block_variable)
        elif isinstance(block, internals.AssembleBlock):
            result = fd.assemble(self._to.expression(block.form, known))
        elif isinstance(block, internals.DirichletBCBlock):
            result = self._to.condition(output.output, inputs[0])
        elif isinstance(block, internals.SubfunctionBlock):
            result = self._new(output.output).assign(inputs[0].subfunctions[block.sub_idx])
        elif isinstance(block, internals.FunctionMergeBlock):
            result = self._new(output.output).assign(inputs[1])
            result.subfunctions[block.sub_idx].assign(inputs[0])
        elif isinstance(block, internals.FunctionAssignBlock):
            source = inputs[0] if block.expr is None else self._to.expression(block.expr, known)
            result = self._new(output.output).assign(source)
        elif isinstance(block, internals.GenericSolveBlock):
            result = self._solve(block, known, [c for c in inputs if isinstance(c, fd.DirichletBC)])
        else:
            raise NotInHierarchy
        self._values[output] = result

    def _solve(self, block: Any, known: dict[Any, Any], conditions: list[Any]) -> fd.Function:
        if block.forward_kwargs.get("nullspace") is not None:
            raise NotInHierarchy
        solution = self._new(block.func)
        if not block.linear:
            known = known | {block.func: solution.assign(known[block.func])}
        right = self._to.expression(block.rhs, known) if block.linear else 0
        fd.solve(self._to.expression(block.lhs, known) == right, solution, conditions)
        return solution

    def _new(self, like: fd.Function) -> fd.Function:
        space = like.function_space()
        return fd.Function(self._to.space(space.collapse() if space.parent else space))

    def _data(self, value: Any) -> Any:
        if isinstance(value, fd.DirichletBC):
            given = dirichlet_data(value)
            is_fixed = not (isinstance(given, fd.Function) or extract_coefficients(given))
            return self._to.condition(
                value, self._to.expression(given if is_fixed else value.function_arg)
            )
        if isinstance(value, float):
            return AdjFloat(value)
        return self._to.function(value)
