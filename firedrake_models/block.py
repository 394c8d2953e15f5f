"""Turns a steady problem into a ``TunableBlock``."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pyomo.environ as pyo
import ufl
from pyadjoint import no_annotations

from firedrake_models.full import FullModel
from firedrake_models.full.forms import AssembledForm, has_real_part
from firedrake_models.full.iterative import is_iterative
from firedrake_models.full.linear import norm
from firedrake_models.galerkin import GalerkinBuilder
from firedrake_models.inputs import check_count, new_variables, values_of
from firedrake_models.levels.builder import multilevel_builder
from firedrake_models.levels.fields import metric_of
from firedrake_models.levels.steady import coarser_problems, fields_of, steady_level
from firedrake_models.problem import SteadyProblem
from firedrake_models.reduced import ReducedBuilder
from pyomo_tunable import TunableBlock

SURROGATES = ("default", "paper", None)
HESSIANS = ("exact", "gauss-newton", None)
ARBITRARY = 0.37  # any number would do, but stored identities depend on it

LARGE_FIELD, LARGE_EXPANSION = 200, 1000
"""With more inputs than this, nothing is dense in their number and there is no reduced model."""


class Simulator:
    """A steady problem's solver, derivatives and surrogates, ready to go into a Pyomo model.

    Args:
        problem: the problem on the mesh whose answer is wanted.
        coarse: the same problem on coarser meshes, the coarsest first. They need not be nested.
            The default surrogate uses them for the early iterations. A control field lives on its
            own problem's mesh. A ``MeshHierarchy`` supplies one by itself.
        surrogate: ``"default"`` for the hyperreduced model or, where that does not pay, the coarse
            problems alone; ``"paper"`` for the Galerkin model of Grundvig and Heinkenschloss; or
            None.
        hessian: ``"exact"``, ``"gauss-newton"``, or None for the solver's quasi-Newton matrix.

    Attributes:
        full: the full-order model of ``problem``.
    """

    @no_annotations
    def __init__(
        self,
        problem: SteadyProblem,
        coarse: Sequence[SteadyProblem] = (),
        surrogate: str | None = "default",
        hessian: str | None = "exact",
    ) -> None:
        coarse = [coarse] if isinstance(coarse, SteadyProblem) else list(coarse)
        if surrogate not in SURROGATES:
            raise ValueError(f"surrogate must be one of {SURROGATES}, not {surrogate!r}.")
        if hessian not in HESSIANS:
            raise ValueError(f"hessian must be one of {HESSIANS}, not {hessian!r}.")
        _check_meshes([*coarse, problem])
        self.full = FullModel(problem)
        self._hessian = hessian
        self._builder: Any = None
        self._coarse: list[FullModel] = []
        self._structure: dict[str, Any] | None = None
        with problem.preserved():
            self._identity = _fingerprint(self.full)
        self._fields = fields_of(problem)
        if surrogate == "default":
            self._coarse = [FullModel(other) for other in coarse or coarser_problems(problem)]
        if surrogate == "paper":
            self._builder = GalerkinBuilder(self.full)
        elif not _reduction_pays(problem, [model.problem for model in self._coarse]):
            self._use_levels()
        elif surrogate == "default":
            self._builder = ReducedBuilder(self.full, self._coarse, hessian)

    def _use_levels(self) -> None:
        fine, *coarse = (
            steady_level(model, self._hessian_of(model, by_products=True))
            for model in (self.full, *self._coarse)
        )
        self._structure = fine.structure
        self._builder = multilevel_builder(fine, coarse)

    def _hessian_of(self, model: FullModel, by_products: bool) -> Any:
        if self._hessian is None:
            return None
        if by_products:
            return partial(model.hessian_operator, gauss_newton=self._hessian != "exact")
        return model.hessian if self._hessian == "exact" else model.gauss_newton_hessian

    def variables(self, **keywords: Any) -> pyo.Var:
        """A ``Var`` with an entry for each input, at the controls' present values."""
        return new_variables(self.full.problem.present_controls(), keywords)

    def block(self, inputs: Any) -> TunableBlock:
        """A block with the problem's outputs, whose ``inputs`` are its controls in order."""
        full = self.full
        check_count(inputs, full.problem.control_count)
        return TunableBlock(
            inputs=inputs,
            outputs=list(full.problem.outputs),
            value=full.value,
            jacobian=full.jacobian,
            hessian=self._hessian_of(full, by_products=_has_many_controls(full.problem)),
            surrogate=self._builder,
            comm=full.comm,
            identity=self._identity,
            metric=metric_of(self._fields),
            structure=self._structure,
        )

    @no_annotations
    def load(self, inputs: Any) -> None:
        """Puts the values of ``inputs`` into the controls, and their solution into the state."""
        problem = self.full.problem
        x = values_of(inputs, problem.control_count)
        try:
            problem.assign(self.full.solve(x), x)
        finally:
            for control in problem.controls:
                control.load(x)

    @no_annotations
    def compile(self) -> None:
        """Compile the forms now and not at their first use, so that timings can leave that out."""
        with self.full.problem.preserved():
            for model in self._coarse:
                model.compile()
            # A coarse mesh supplies the Hessians as a rule, and has the same kernels.
            self.full.assembler.compile(hessians=not self._coarse)
            if self._builder is not None:
                self._builder.compile()

    def counts(self) -> dict[str, int]:
        """The work so far on the finest mesh (``fom``), on the others and on reduced models."""
        builder = self._builder
        return {
            "fom_solves": self.full.counts.solves,
            "fom_factorizations": self.full.counts.factorizations,
            "coarse_solves": sum(model.counts.solves for model in self._coarse),
            "rom_solves": 0 if builder is None else builder.solves,
            "rom_size": 0 if builder is None else builder.size,
        }


def _has_many_controls(problem: SteadyProblem) -> bool:
    is_field = any(control.is_plain for control in problem.controls)
    return problem.control_count > (LARGE_FIELD if is_field else LARGE_EXPANSION)


def _reduction_pays(problem: SteadyProblem, coarse: Sequence[SteadyProblem]) -> bool:
    """Whether a reduced model suits: it needs cheap back-solves, and a column for each control."""
    return not (
        _has_many_controls(problem)
        or is_iterative(problem.solver_parameters)
        or has_real_part(problem.space)
        or any(other.control_count != problem.control_count for other in coarse)
    )


def _fingerprint(full: FullModel) -> str:
    """Numbers that change with the mesh, the equations or the data, so a checkpoint can tell.

    They are the residual and the outputs at one arbitrary point, and cost no solve.
    """
    problem, assembler = full.problem, full.assembler
    state = problem.initial_state + ARBITRARY * assembler.free_rows
    x = ARBITRARY * (1 + np.arange(problem.control_count) / problem.control_count)
    if all(
        map(ufl.Form.equals, problem.identifying, [problem.residual, *problem.outputs.values()])
    ):
        residual, outputs = assembler.residual(state, x), list(assembler.outputs(state, x))
    else:
        problem.assign(state, x)
        residual, *outputs = (AssembledForm(form).assemble() for form in problem.identifying)
    numbers = [norm(full.comm, residual * assembler.free_rows), *outputs]
    digits = " ".join(f"{round(number, 11) + 0.0:.6e}" for number in numbers)
    return f"{problem.space.dim()} unknowns, {digits}"


def _check_meshes(problems: Sequence[Any]) -> None:
    for problem in problems:
        if not isinstance(problem, SteadyProblem):
            raise TypeError(f"Expected a SteadyProblem, not {type(problem).__name__}.")
    for index, (coarser, finer) in enumerate(pairwise(problems)):
        for what, here, there in (
            ("controls", *map(_control_kinds, (coarser, finer))),
            ("outputs", list(coarser.outputs), list(finer.outputs)),
            ("fields", *([part.value_shape for part in p.space] for p in (coarser, finer))),
        ):
            if here != there:
                raise ValueError(
                    f"Coarse problem {index} has other {what} than the next finer one: "
                    f"{here} against {there}."
                )
        if coarser.space.dim() >= finer.space.dim():
            raise ValueError(
                f"Coarse problem {index} has {coarser.space.dim()} unknowns and the next one "
                f"{finer.space.dim()}. List coarser meshes only, the coarsest first."
            )


def _control_kinds(problem: SteadyProblem) -> list[Any]:
    """What a coarse problem's controls have to share: each field's shape, and the other inputs."""
    kinds: list[Any] = []
    for is_plain, run in groupby(problem.controls, lambda control: control.is_plain):
        shapes = [(c.function.ufl_shape, c.basis.shape[1]) for c in run]
        kinds += (
            [f"a field of shape {s}" for s, _ in shapes]
            if is_plain
            else [sum(n for _, n in shapes)]
        )
    return kinds
