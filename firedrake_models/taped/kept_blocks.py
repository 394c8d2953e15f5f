"""Faster ways to run a tape's blocks, which keep their solvers and assemblers between runs.

pyadjoint derives a block's forms and makes its solver anew in every run. On a coarse mesh that is
nine tenths of the time, and on a fine one it factorises a constant matrix again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import ufl
from pyadjoint import AdjFloat

from firedrake_models import internals
from firedrake_models.full.forms import AssembledForm, has_real_part
from firedrake_models.full.linear import multiply
from firedrake_models.internals import as_checkpoint
from firedrake_models.problem import local_values, set_local_values
from firedrake_models.taped.assignments import Combination, Copy, Merge, Part
from firedrake_models.taped.forms import KeptForm, coefficients_of, form_key, holding, is_plain_form
from firedrake_models.taped.kept_solve import KeptSolve
from firedrake_models.taped.statement import Reading, is_plain_solve

READINGS: WeakKeyDictionary[Any, Reading | None] = WeakKeyDictionary()
"""How each block that has been checked is run; None if by pyadjoint. It outlasts a simulator,
because the values that it was checked against do not."""


class KeptBlocks:
    """Takes over the plain solves, integrals, samples and assignments among ``blocks``.

    ``varying`` are the variables that depend on the controls. Blocks that differ only in their
    data, as time steps do, share one solver or assembler.

    Attributes:
        kept: for each block that is taken over, what runs it.
        has_adjoints: whether they are taken over on the way back too.
    """

    def __init__(self, blocks: Sequence[Any], varying: Collection[Any]) -> None:
        self._blocks, self._varying = blocks, varying
        given = {variable for block in blocks for variable in block.get_dependencies()}
        meshes = [variable for variable in given if isinstance(variable.output, fd.MeshGeometry)]
        self._moves = any(v in varying or v is not v.output.block_variable for v in meshes)
        self._sums = [v for v in given if isinstance(v.output, fd.Function | fd.MeshGeometry)]
        self._shared: dict[Any, Any] = {}
        self.kept: dict[Any, Any] = {}
        self.has_adjoints = True
        for block in blocks:
            self.read(block, READINGS.get(block, Reading.STATED))

    def read(self, block: Any, reading: Reading | None) -> None:
        """Has a block run in this way from now on; with None, by pyadjoint."""
        self.kept.pop(block, None)
        if reading is not None and (found := self._maker(block, reading)):
            key, make = found
            self.kept[block] = self._shared[key] = self._shared.get(key) or make()

    def recompute(self, block: Any, markings: bool = False) -> None:
        """Runs one block forwards."""
        if hasattr(kept := self.kept.get(block), "forward"):
            _forward(kept, block, markings)
        elif type(block) is internals.DirichletBCBlock and block.get_dependencies():
            # A schedule clears a condition's link to its data, and pyadjoint then takes the last.
            block.get_outputs()[0].checkpoint = block.get_dependencies()[0]
        else:
            with _taped_conditions(block):
                type(block).recompute(block, **({"markings": True} if markings else {}))

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Within this, whoever runs the blocks gets the faster methods."""
        methods = [
            *((v, "add_adj_output", partial(_accumulate, v)) for v in self._sums),
            *((block, "recompute", partial(self.recompute, block)) for block in self._blocks),
        ]
        if self.has_adjoints:
            methods += [(b, "evaluate_adj", partial(_backward, k, b)) for b, k in self.kept.items()]
        for owner, name, method in methods:
            setattr(owner, name, method)
        try:
            yield
        finally:
            for owner, name, _ in methods:
                vars(owner).pop(name, None)

    def _maker(self, block: Any, reading: Reading) -> tuple[Any, Any] | None:
        """What the blocks that can share a kept one have in common, and what makes that."""
        kind: Any = type(block)
        if is_plain_solve(block):
            return KeptSolve.key(block, reading), partial(KeptSolve, block, self._moves, reading)
        if kind is internals.FunctionAssignBlock:
            kind = Copy if block.expr is None else Combination
            return (kind, kind) if kind.takes(block, self._varying) else None
        if kind in (internals.SubfunctionBlock, internals.FunctionMergeBlock):
            kind = Part if kind is internals.SubfunctionBlock else Merge
            key = kind, id(block.get_dependencies()[-1].output)
            return (key, partial(kind, block)) if kind.takes(block, self._varying) else None
        if kind is not internals.AssembleBlock:
            return None
        if is_plain_form(block.form):
            return form_key(block.form), partial(_Integral, block, self._moves)
        if isinstance(block.form, ufl.Interpolate) and _is_sampling(block.form) and not self._moves:
            spaces = block.form.ufl_operands[0].function_space(), block.form.function_space()
            return spaces, partial(_Sampling, *spaces)
        return None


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


@contextmanager
def _taped_conditions(block: Any) -> Iterator[None]:
    """pyadjoint's copy of a variational solver reads the Dirichlet data's present values."""
    is_solver = type(block) is internals.NonlinearVariationalSolveBlock
    given = block.get_dependencies() if is_solver else ()
    links = [v.checkpoint for v in given if isinstance(v.output, fd.DirichletBC) and v.checkpoint]
    links = [link for link in links if isinstance(link.output, fd.Function)]
    present = [local_values(link.output) for link in links]
    for link in links:
        set_local_values(link.output, local_values(link.saved_output))
    try:
        yield
    finally:
        for link, values in zip(links, present, strict=True):
            set_local_values(link.output, values)


def _accumulate(variable: Any, gradient: Any) -> None:
    """Firedrake generates a kernel for each sum of cofunctions."""
    total = variable.adj_value
    if type(total) is type(gradient) is fd.Cofunction:
        set_local_values(total, local_values(total) + local_values(gradient))
    else:
        type(variable).add_adj_output(variable, gradient)


class _Integral:
    """An assembled number or cofunction."""

    def __init__(self, block: Any, moves: bool) -> None:
        self._kept = KeptForm(block.form, coefficients_of(block.form), moves)
        self._value = AssembledForm(form := self._kept.form)
        self._seeds = {test: fd.Function(test.function_space()) for test in form.arguments()}
        self._weighted = ufl.replace(form, self._seeds)

    def forward(self, block: Any) -> Any:
        self._kept.load(block, coefficients_of(block.form))
        for seed in self._seeds.values():
            dual = seed.function_space().dual()
            return as_checkpoint(holding(fd.Cofunction, dual, self._value.assemble()))
        return AdjFloat(self._value.assemble())

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Iterator[tuple[Any, Any]]:
        own = self._kept.load(block, coefficients_of(block.form))
        for function in self._seeds.values():
            set_local_values(function, local_values(seed))
        return self._kept.gradients(
            self._weighted, own, wanted, 1.0 if self._seeds else float(seed)
        )


class _Sampling:
    """A function's values at points, by a matrix."""

    def __init__(self, source: Any, target: Any) -> None:
        self._source, self._target = source, target
        self._matrix = AssembledForm(fd.interpolate(fd.TrialFunction(source), target))

    def forward(self, block: Any) -> Any:
        given = local_values(block.get_dependencies()[0].saved_output)
        samples = multiply(self._matrix.assemble(0), given)
        return as_checkpoint(holding(fd.Function, self._target, samples))

    def backward(self, block: Any, seed: Any, wanted: list[Any]) -> Iterator[tuple[Any, Any]]:
        gradient = multiply(self._matrix.assemble(0), local_values(seed), transpose=True)
        yield wanted[0], holding(fd.Cofunction, self._source.dual(), gradient)


def _is_sampling(form: Any) -> bool:
    """Whether an interpolation takes a function's values at the vertices of a point cloud."""
    (operand,), target = form.ufl_operands, form.argument_slots()[0]
    return (
        isinstance(operand, fd.Function)
        and isinstance(target, ufl.Coargument)
        and len(operand.function_space()) == 1
        and not has_real_part(operand.function_space())
        and internals.parent_mesh(form.function_space().mesh()) is operand.function_space().mesh()
        and form.options.subset is None
    )
