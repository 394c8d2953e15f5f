"""Turns a steady problem into a ``TunableBlock``."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.linear import norm
from firedrake_models.galerkin import GalerkinBuilder
from firedrake_models.problem import SteadyProblem
from firedrake_models.reduced import ReducedBuilder
from pyomo_tunable import TunableBlock

SURROGATES = ("default", "paper", None)
HESSIANS = ("exact", "gauss-newton", None)
PROBE = 0.37


class Simulator:
    """A steady problem's solver, derivatives and surrogates, ready to go into a Pyomo model.

    Args:
        problem: the problem on the mesh whose answer is wanted.
        coarse: the same problem on coarser meshes, the coarsest first. They need not be nested.
            The default surrogate uses them for the early iterations.
        surrogate: ``"default"`` for the hyperreduced model, ``"paper"`` for the Galerkin model of
            Grundvig and Heinkenschloss, or None.
        hessian: ``"exact"``, ``"gauss-newton"``, or None for the solver's quasi-Newton matrix.

    Attributes:
        full: the full-order model of ``problem``.
    """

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
        self._identity = _fingerprint(self.full)
        self._hessian = hessian
        self._coarse = [FullModel(other) for other in coarse] if surrogate == "default" else []
        self._builder: Any = None
        if surrogate == "default":
            self._builder = ReducedBuilder(self.full, self._coarse, hessian)
        elif surrogate == "paper":
            self._builder = GalerkinBuilder(self.full)

    def block(self, inputs: Any) -> TunableBlock:
        """A block with the problem's outputs, whose ``inputs`` are its controls in order."""
        full = self.full
        if hasattr(inputs, "__len__") and len(inputs) != full.problem.control_count:
            raise ValueError(
                f"The problem has {full.problem.control_count} controls, "
                f"but {len(inputs)} inputs were given."
            )
        hessians = {"exact": full.hessian, "gauss-newton": full.gauss_newton_hessian, None: None}
        return TunableBlock(
            inputs=inputs,
            outputs=list(full.problem.outputs),
            value=full.value,
            jacobian=full.jacobian,
            hessian=hessians[self._hessian],
            surrogate=self._builder,
            comm=full.comm,
            identity=self._identity,
        )

    def compile(self) -> None:
        """Compile all forms now and not at their first use, so that timings can leave that out."""
        for model in (self.full, *self._coarse):
            model.compile()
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


def _fingerprint(full: FullModel) -> str:
    """Numbers that change with the mesh, the equations or the data, so a checkpoint can tell.

    They are the residual and the outputs at one arbitrary point, and cost no solve.
    """
    problem, assembler = full.problem, full.assembler
    state = problem.initial_state + PROBE * assembler.free_rows
    x = PROBE * (1 + np.arange(problem.control_count) / problem.control_count)
    numbers = [norm(full.comm, assembler.residual(state, x)), *assembler.outputs(state, x)]
    problem.assign(problem.initial_state, 0 * x)
    digits = " ".join(f"{round(number, 11) + 0.0:.6e}" for number in numbers)
    return f"{problem.space.dim()} unknowns, {digits}"


def _check_meshes(problems: Sequence[Any]) -> None:
    for problem in problems:
        if not isinstance(problem, SteadyProblem):
            raise TypeError(f"Expected a SteadyProblem, not {type(problem).__name__}.")
    for index, (coarser, finer) in enumerate(pairwise(problems)):
        for what, here, there in (
            ("controls", coarser.control_count, finer.control_count),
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
