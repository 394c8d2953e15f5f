"""What the runs of a tape cost, and whether a coarser one can save time.

Prices are in unknowns of a direct solve in two dimensions, which take about 6 microseconds each.
The first three numbers below were fitted to profiles of the fields benchmark. Prices are counted
and not timed, so that all ranks and all runs decide alike.
"""

from __future__ import annotations

from statistics import fmean
from typing import Any

from firedrake_models.internals import GenericSolveBlock
from firedrake_models.taped.kept_solve import NEWTON_FACTORISATIONS, KeptSolve
from firedrake_models.taped.replay import TapedModel

OVERHEAD = 400.0
"""What a solve with its adjoint, a factorisation, or a step of the optimiser spends in Python."""

BACK_SOLVES = 0.2
"""Of each unknown, for a solve and its adjoint with the factors at hand."""

INPUT = 0.2
"""Of each input, for a step of the optimiser. That is the same on every level."""

WORTHWHILE = 4.0
"""In the fields benchmark a coarse level leaves a third of the fine steps, and takes 2.5 times as
many of its own as there were. So a step on it has to be this many times cheaper."""

SMALL_TAPE = 5000
"""With fewer unknowns in all its solves a tape is a trial, which is to show the saving in runs."""


class Prices:
    """Those of the ``fine`` tapes and of coarser ones, whose solves are taken to be alike."""

    def __init__(self, fine: TapedModel) -> None:
        self._step = OVERHEAD + INPUT * fine.controls.count
        sizes, counts = [], []
        for run, block in _solves(fine):
            kept = run.kept.kept.get(block)
            is_ours = isinstance(kept, KeptSolve)
            counts.append(
                kept.factorisations(block, run.varying) if is_ours else NEWTON_FACTORISATIONS
            )
            sizes.append(block.function_space.dim())
        self._is_small = sum(sizes) < SMALL_TAPE
        self._solve = OVERHEAD * (1 + fmean(counts or [0]))
        self._unknown = BACK_SOLVES + fmean(counts or [0], sizes or None)
        self._fine = self.of(fine)

    def of(self, model: TapedModel) -> float:
        """That of a value and a Jacobian from these tapes."""
        sizes = [block.function_space.dim() for _, block in _solves(model)]
        return self._solve * max(len(sizes), 1) + self._unknown * sum(sizes)

    def pays(self, price: float) -> bool:
        """Whether a level at this price is worth using."""
        return self._is_small or self._fine + self._step >= WORTHWHILE * (price + self._step)


def _solves(model: TapedModel) -> list[tuple[Any, Any]]:
    runs = model.taped_runs
    return [(run, b) for run in runs for b in run.blocks if isinstance(b, GenericSolveBlock)]
