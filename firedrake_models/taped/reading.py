"""What a tape tells without being run: its fields, its local terms, its cost and its identity."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from firedrake_models.internals import AdjFloatExprBlock, AssembleBlock, DirichletBCBlock
from firedrake_models.levels.coarse import Level
from firedrake_models.levels.fields import BOUNDARY, EVERYWHERE, Field, regions_of
from firedrake_models.levels.local import LocalTerm, LocalTerms, local_terms
from firedrake_models.problem import Array, local_values
from firedrake_models.problem.rewriting import indices_of
from firedrake_models.taped.controls import is_field
from firedrake_models.taped.forms import constants_of, parts_of
from firedrake_models.taped.replay import TapedModel
from firedrake_models.taped.run import Run
from firedrake_models.taped.shapes import displacements


def taped_level(model: TapedModel, start: Array, cost: float = 0.0) -> Level:
    """The model with its fields, and its terms that need no solve.

    Its meshes have to be at rest.
    """
    blocks = [block for run in model.runs for block in run.blocks]
    terms = [term for run in model.runs for term in _local_terms(run, model)]
    outputs = sum(len(run.functionals) for run in model.runs)
    return Level(model, _fields(model, blocks), LocalTerms(terms, outputs, start), cost)


def _fields(model: TapedModel, blocks: list[Any]) -> list[Field]:
    users = defaultdict(list)
    for block in blocks:
        for variable in block.get_dependencies():
            users[variable].append(block)
    fields, known, moves = [], {}, displacements(blocks)
    for control, place in zip(model.controls.controls, model.controls.places, strict=True):
        if not is_field(function := control.control):
            fields += [Field.NUMBER] * (place.stop - place.start)
            continue
        regions = set()
        for block in users[control.block_variable]:
            if isinstance(block, DirichletBCBlock):
                regions |= regions_of(function, [], [block.get_outputs()[0].output.sub_domain])
            else:
                forms = [part for part in parts_of(block) if isinstance(part, ufl.Form)]
                regions |= regions_of(function, forms, []) or {EVERYWHERE}
        regions |= {BOUNDARY} if control.block_variable in moves else set()
        is_h1 = control.riesz_map == "H1" or control.block_variable in moves
        key = function.function_space(), frozenset(regions), is_h1
        if key not in known:
            known[key] = Field.on(*key)
        fields.append(known[key])
    return fields


def _local_terms(run: Run, model: TapedModel) -> Iterator[LocalTerm]:
    """The integrals of the controls that reach an output through arithmetic on numbers alone."""
    controls = model.controls
    computed = {variable for block in run.blocks for variable in block.get_outputs()}
    inputs = dict(zip(controls.variables, controls.places, strict=True))
    for output, functional in run.functionals.items():
        for block, weight in _linear_weights(run, functional):
            given = block.get_dependencies()
            places = {v.output: inputs[v] for v in given if v in inputs and is_field(v.output)}
            others = [
                v for v in given if isinstance(v.output, fd.Function) and v.output not in places
            ]
            moving = [v for v in given if isinstance(v.output, fd.MeshGeometry)]
            moving = [v for v in moving if v in computed or v.output in run.resting]
            if places and all(v is run.resting.get(v.output) for v in moving):
                held = {v.output: v.saved_output.copy(deepcopy=True) for v in others}
                solved = {
                    v.output: held.pop(v.output) for v in others if v in computed or v in inputs
                }
                terms = local_terms(output, weight, ufl.replace(block.form, held), places, solved)
                # A quadratic term is known for good, wherever the mesh goes.
                yield from (term for term in terms if term.is_quadratic or not moving)


def _linear_weights(run: Run, functional: Any) -> Iterator[tuple[Any, float]]:
    """Each assembled number in a functional, with the functional's slope in it when taped."""
    if not hasattr(functional, "scale"):
        return
    weights = {functional.functional.block_variable: float(functional.scale)}
    for block in reversed(run.blocks):
        weight = weights.get(block.get_outputs()[0], 0.0)
        if weight and np.isfinite(weight) and isinstance(block, AssembleBlock):
            if isinstance(block.form, ufl.Form):
                yield block, weight
        elif weight and isinstance(block, AdjFloatExprBlock):
            given = block.get_dependencies()
            values = [np.float64(variable.saved_output) for variable in given]
            for index, variable in enumerate(given):
                with np.errstate(all="ignore"):
                    slope = block.evaluate_adj_component(values, [weight], variable, index)
                weights[variable] = weights.get(variable, 0.0) + float(slope)


def identity(model: TapedModel, comm: Any) -> str:
    """Text that changes with the meshes, the equations and the data, but not with the start."""
    digest, seen = hashlib.sha256(), set(model.controls.variables)
    for run in model.taped_runs:
        digest.update(
            repr([getattr(each, "scale", 1) for each in run.functionals.values()]).encode()
        )
        for block in run.blocks:
            facts = [type(block).__name__, *map(_structure, parts_of(block))]
            for variable in block.get_dependencies():
                facts += [] if variable in seen else [_content(variable.saved_output)]
                seen.add(variable)
            seen.update(block.get_outputs())
            digest.update(repr(facts).encode())
    whole = hashlib.sha256(b"".join(comm.allgather(digest.digest())))
    return f"{model.controls.count} taped inputs, {whole.hexdigest()[:16]}"


def _structure(part: Any) -> Any:
    if isinstance(part, ufl.Form):
        return part.signature(), [_content(constant) for constant in constants_of(part)]
    numbers = fd.Constant | ufl.classes.ScalarValue
    return [
        _content(n) if isinstance(n, numbers) else type(n).__name__
        for n in unique_pre_traversal(part)
    ]


def _content(value: Any) -> Any:
    """Fixed data on this rank, to six digits."""
    if isinstance(value, fd.DirichletBC):
        return value.sub_domain, indices_of(value.function_space()), _content(value.function_arg)
    if isinstance(value, fd.MeshGeometry):
        return _content(value.coordinates)
    if isinstance(value, fd.Function | fd.Cofunction):
        numbers = local_values(value)
    elif isinstance(value, fd.Constant):
        numbers = value.values()
    elif isinstance(value, float | np.ndarray | ufl.classes.ScalarValue):
        numbers = np.ravel(value if isinstance(value, np.ndarray) else float(value))
    else:
        return type(value).__name__
    ramp = np.linspace(1.0, 2.0, len(numbers))
    return len(numbers), f"{np.linalg.norm(ramp * numbers):.5e} {ramp @ np.maximum(numbers, 0):.5e}"
