"""Faster ways to run a tape's blocks, which keep their solvers and assemblers between runs.

pyadjoint derives a block's forms and makes its solver anew in every run. On a coarse mesh that is
nine tenths of the time, and on a fine one it factorises a constant matrix again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as kinds
from firedrake.adjoint_utils.blocks.solving import extract_subfunction
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import AdjFloat

from firedrake_models.full.forms import AssembledForm
from firedrake_models.full.linear import multiply
from firedrake_models.problem import Array, local_values, set_local_values
from firedrake_models.taped import plain
from firedrake_models.taped.forms import KeptForm, coefficients_of, form_key
from firedrake_models.taped.solvers import solver_for


class KeptBlocks:
    """Takes over the plain solves, integrals, samples and copies among ``blocks``.

    ``varying`` are the variables that depend on the controls. Blocks that differ only in their
    data, as time steps do, share one solver or assembler.
    """

    def __init__(self, blocks: Sequence[Any], varying: Collection[Any]) -> None:
        given = {variable for block in blocks for variable in block.get_dependencies()}
        meshes = [variable for variable in given if isinstance(variable.output, fd.MeshGeometry)]
        moves = any(v in varying or v is not v.output.block_variable for v in meshes)
        self._methods: list[tuple[Any, str, Any]] = [
            (variable, "add_adj_output", partial(_accumulate, variable))
            for variable in given
            if isinstance(variable.output, fd.Function | fd.MeshGeometry)
        ]
        shared: dict[Any, Any] = {}
        for block in blocks:
            if type(block) is kinds.DirichletBCBlock and block.get_dependencies():
                self._methods.append((block, "recompute", partial(_link_data, block)))
            if (kind := _kind_of(block, moves)) is None:
                continue
            key = (kind, *kind.key(block))
            kept = shared[key] = shared.get(key) or kind(block, moves)
            self._methods.append((block, "evaluate_adj", partial(_backward, kept, block)))
            if hasattr(kept, "forward"):
                self._methods.append((block, "recompute", partial(_forward, kept, block)))

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Within this, whoever runs the blocks gets the faster methods."""
        for owner, name, method in self._methods:
            setattr(owner, name, method)
        try:
            yield
        finally:
            for owner, name, _ in self._methods:
                delattr(owner, name)


def _forward(kept: Any, block: Any, markings: bool = False) -> None:
    (output,) = block.get_outputs()
    if not output.is_control and (output.is_control_dependent or not markings):
        output.checkpoint = kept.forward(block)


def _backward(kept: Any, block: Any, markings: bool = False) -> None:
    seed = block.get_outputs()[0].adj_value
    wanted = [v for v in block.get_dependencies() if v.is_control_dependent or not markings]
    if seed is not None and wanted:
        for variable, gradient in kept.backward(block, seed, wanted):
            variable.add_adj_output(gradient)


def _link_data(block: Any, markings: bool = False) -> None:
    """A schedule clears a condition's link to its data, and pyadjoint then takes the last data."""
    block.get_outputs()[0].checkpoint = block.get_dependencies()[0]


def _accumulate(variable: Any, gradient: Any) -> None:
    """Firedrake generates a kernel for each sum of cofunctions."""
    total = variable.adj_value
    if type(total) is type(gradient) is fd.Cofunction:
        set_local_values(total, local_values(total) + local_values(gradient))
    else:
        type(variable).add_adj_output(variable, gradient)


def _holding(kind: Any, space: Any, values: Array) -> Any:
    result = kind(space)
    set_local_values(result, values)
    return result


def _kind_of(block: Any, moves: bool) -> Any:
    if type(block) is kinds.FunctionAssignBlock:
        return _Copy if plain.is_copy(block) else None
    if type(block) is not kinds.AssembleBlock:
        return _Solve if plain.is_plain_solve(block) else None
    if isinstance(block.form, ufl.Interpolate):
        return _Sampling if plain.is_sampling(block.form) and not moves else None
    return _Integral if plain.is_plain_form(block.form) and not block.form.arguments() else None


class _Copy:
    """An assignment of one function to another. Forwards, pyadjoint does not even copy."""

    def __init__(self, block: Any, moves: bool) -> None:
        self._space = block.get_dependencies()[0].output.function_space().dual()

    @staticmethod
    def key(block: Any) -> tuple[Any, ...]:
        return (id(block.get_dependencies()[0].output),)

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Iterator[tuple[Any, Any]]:
        yield wanted[0], _holding(fd.Cofunction, self._space, local_values(seed))


class _Integral:
    """An assembled number."""

    def __init__(self, block: Any, moves: bool) -> None:
        self._kept = KeptForm(block.form, coefficients_of(block.form), moves)
        self._value = AssembledForm(self._kept.form)

    @staticmethod
    def key(block: Any) -> tuple[Any, ...]:
        return form_key(block.form)

    def forward(self, block: Any) -> AdjFloat:
        self._kept.load(block, coefficients_of(block.form))
        return AdjFloat(self._value.assemble())

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Iterator[tuple[Any, Any]]:
        own = self._kept.load(block, coefficients_of(block.form))
        return self._kept.gradients(self._kept.form, own, wanted, float(seed))


class _Sampling:
    """A function's values at points, by a matrix."""

    def __init__(self, block: Any, moves: bool) -> None:
        self._source, self._target = self.key(block)
        self._matrix = AssembledForm(fd.interpolate(fd.TrialFunction(self._source), self._target))

    @staticmethod
    def key(block: Any) -> tuple[Any, ...]:
        return block.form.ufl_operands[0].function_space(), block.form.function_space()

    def forward(self, block: Any) -> Any:
        given = local_values(block.get_dependencies()[0].saved_output)
        samples = multiply(self._matrix.assemble(0), given)
        return maybe_disk_checkpoint(_holding(fd.Function, self._target, samples))

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Iterator[tuple[Any, Any]]:
        gradient = multiply(self._matrix.assemble(0), local_values(seed), transpose=True)
        yield wanted[0], _holding(fd.Cofunction, self._source.dual(), gradient)


class _Solve:
    """A variational solve and its adjoint."""

    def __init__(self, block: Any, moves: bool) -> None:
        space = block.function_space
        unknown = fd.Function(space) if block.linear else block.func
        residual = fd.action(block.lhs, unknown) - block.rhs if block.linear else block.lhs
        self._kept = kept = KeptForm(residual, coefficients_of(block.lhs, block.rhs), moves)
        self._unknown, self._adjoint = kept.own.get(unknown, unknown), fd.Function(space)
        self._weighted = ufl.replace(kept.form, {kept.form.arguments()[0]: self._adjoint})
        self._data = {
            id(condition): fd.Function(condition.function_space())
            for condition in block.bcs
            if isinstance(condition._original_arg, fd.Function)
        }
        conditions = [
            c.reconstruct(g=self._data[id(c)]) if id(c) in self._data else c for c in block.bcs
        ]
        self._solver = solver_for(
            kept.form, self._unknown, conditions, plain.is_linear(block), block.forward_kwargs
        )

    @staticmethod
    def key(block: Any) -> tuple[Any, ...]:
        is_unknown = (f is block.func for f in coefficients_of(block.lhs, block.rhs))
        # Two equations of one shape would take turns in one solver, each with its own matrix.
        functions = tuple(map(id, block.lhs.coefficients()))
        return (
            form_key(block.lhs, block.rhs),
            tuple(is_unknown),
            tuple(map(id, block.bcs)),
            (plain.is_linear(block), functions, repr(block.forward_kwargs)),
        )

    def forward(self, block: Any) -> Any:
        self._kept.load(block, coefficients_of(block.lhs, block.rhs))
        for variable in block.get_dependencies():
            if id(variable.output) in self._data:
                self._data[id(variable.output)].assign(variable.saved_output.function_arg)
        if block.linear:
            set_local_values(self._unknown, 0.0)
        self._solver.solve()
        return maybe_disk_checkpoint(self._unknown.copy(deepcopy=True))

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Iterator[tuple[Any, Any]]:
        own = self._kept.load(block, coefficients_of(block.lhs, block.rhs))
        set_local_values(self._unknown, local_values(block.get_outputs()[0].saved_output))
        set_local_values(self._adjoint, self._solver.adjoint(local_values(seed)))
        guess = None if block.linear else block.func
        data = [variable for variable in wanted if variable.output is not guess]
        yield from self._kept.gradients(self._weighted, own, data, -1.0)
        controlled = {id(v.output): v for v in wanted if isinstance(v.output, fd.DirichletBC)}
        if not controlled:
            return
        reaction = self._kept.slope(self._weighted, self._unknown)
        left = local_values(seed) - (reaction.assemble() if reaction else 0)
        # Where conditions overlap the later one holds, and the earlier has no effect.
        for condition in reversed(block.bcs):
            boundary = _holding(fd.Function, block.function_space, left)
            if variable := controlled.pop(id(condition), None):
                part = extract_subfunction(boundary.copy(deepcopy=True), condition.function_space())
                yield variable, [condition.reconstruct(g=part)]
            condition.zero(boundary)
            left = local_values(boundary)
