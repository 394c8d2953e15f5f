"""What the runs of a tape cost, and whether a coarser one can save time.

Prices are in unknowns of a direct solve in two dimensions, which take about 6 microseconds each.
They are counted and not timed, so that all ranks and all runs decide alike.
"""

from __future__ import annotations

from typing import Any

from firedrake_models.internals import GenericSolveBlock
from firedrake_models.taped.kept_solve import NEWTON_FACTORISATIONS, KeptSolve
from firedrake_models.taped.replay import TapedModel

OVERHEAD = 400.0
"""What a solve with its adjoint, or a step of the optimiser, spends in Python."""

BACK_SOLVES = 0.2
"""Of each unknown, for a solve and its adjoint with the factors at hand."""

INPUT = 0.2
"""Of each input, for a step of the optimiser. That is the same on every level."""

WORTHWHILE = 3.0
"""A coarse level leaves about a third of the fine steps, and takes twice as many of its own as
there were. So a step on it has to be this many times cheaper."""

NEGLIGIBLE = 4500.0
"""Where a fine step costs less than this, nobody waits for it, and runs are saved instead."""


class Prices:
    """Those of the ``fine`` tapes and of coarser ones, whose solves are taken to be alike."""

    def __init__(self, fine: TapedModel) -> None:
        self._step = OVERHEAD + INPUT * fine.controls.count
        work = unknowns = 0.0
        for run, block in _solves(fine):
            kept, size = run.kept.kept.get(block), block.function_space.dim()
            is_ours = isinstance(kept, KeptSolve)
            count = kept.factorisations(block, run.varying) if is_ours else NEWTON_FACTORISATIONS
            work, unknowns = work + (BACK_SOLVES + count) * size, unknowns + size
        self._unknown = work / (unknowns or 1.0)
        self._fine = self.of(fine) if unknowns else None

    def of(self, model: TapedModel) -> float:
        """That of a value and a Jacobian from these tapes."""
        sizes = [block.function_space.dim() for _, block in _solves(model)]
        return OVERHEAD * max(len(sizes), 1) + self._unknown * sum(sizes)

    def pays(self, price: float) -> bool:
        """Whether a level at this price is worth using. It is, where the fine one's is unknown."""
        if self._fine is None or self._fine + self._step < NEGLIGIBLE:
            return True
        return self._fine + self._step >= WORTHWHILE * (price + self._step)


def _solves(model: TapedModel) -> list[tuple[Any, Any]]:
    runs = model.taped_runs
    return [(run, b) for run in runs for b in run.blocks if isinstance(b, GenericSolveBlock)]
