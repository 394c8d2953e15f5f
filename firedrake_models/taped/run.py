"""Runs one tape forwards and backwards."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import ReducedFunctional, Tape, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist

from firedrake_models import internals
from firedrake_models.problem import Array
from firedrake_models.taped.comparison import FAILURES
from firedrake_models.taped.controls import flatten, note_change
from firedrake_models.taped.data import Data, stored_late
from firedrake_models.taped.graph import ancestors, dependents
from firedrake_models.taped.kept_blocks import KeptBlocks
from firedrake_models.taped.shapes import kept_in_place, resting_places
from pyomo_tunable import EvaluationError


class Run:
    """The functionals that one forward run serves, on the part of their tape that they need.

    A working tape often holds more: the run that made the data, or the other levels. Unless the run
    ``keeps`` solvers, its blocks are all pyadjoint's.

    Attributes:
        whole: the user's tape, or an empty one for a functional that has none.
        varying: its variables that depend on the ``controls``.
        needed: the blocks that the functionals need.
        blocks: those among them that depend on the controls.
        replayed: the blocks that each run goes through.
        has_changed: whether its data have turned out to be others than when it was taped.
        inputs: the controls, and the other variables that no needed block computes.
    """

    def __init__(self, functionals: Mapping[int, Any], keeps: bool) -> None:
        self.functionals, self.keeps = dict(functionals), keeps
        first = next(iter(functionals.values()))
        self.has_tape = isinstance(first, ReducedFunctional)
        self.whole = self._tape = first.tape if self.has_tape else Tape()
        self.controls = [control.block_variable for control in first.controls]
        self.varying = dependents(self.whole.get_blocks(), self.controls)
        results = [f.functional.block_variable for f in functionals.values() if self.has_tape]
        self.needed = ancestors(self.whole, results, self.controls)
        self.blocks = [b for b in self.needed if not self.varying.isdisjoint(b.get_dependencies())]
        self.resting = resting_places(self.whole.get_blocks(), self.varying)
        self.data = Data(self.whole, self.needed, set(self.controls))
        self.inputs = {*self.controls, *self.data.leaves}
        self.replayed: list[Any] = []
        self._solvers: list[dict[str, Any]] = []
        self.has_changed = False
        self._stamp: list[Any] | None = None
        try:
            self._prepare()
        except internals.Missing as missing:
            missing.warn("pyadjoint runs the whole tape, which is slower and is not checked.")
            self.keeps, self._tape = False, self.whole
            self.replayed, self._solvers = [], []
            self.is_scheduled = True  # as it may be

    def _prepare(self) -> None:
        internals.require_blocks()
        self.is_scheduled = internals.is_scheduled(self.whole)
        # A schedule runs all of its tape.
        self.replayed = list(self.whole.get_blocks()) if self.is_scheduled else self.blocks
        solves = (b for b in self.needed if type(b) is internals.NonlinearVariationalSolveBlock)
        self._solvers = list({id(s): s for s in map(internals.shared_solvers, solves)}.values())
        if self.has_tape and not self.is_scheduled:
            self._tape = Tape(self.blocks, internals.package_data(self.whole))
            if late := stored_late(self.needed):
                with self.working(), kept_in_place(late), suppress(*FAILURES):
                    for block in late:
                        self.kept.recompute(block)

    @cached_property
    def kept(self) -> KeptBlocks:
        """What runs the blocks. A coarse tape that is never run never has them made."""
        try:
            with stop_annotating():
                return KeptBlocks(self.replayed if self.keeps else [], self.varying)
        except internals.Missing as missing:
            missing.warn("pyadjoint runs all blocks, which is slower.")
            self.keeps = False
            return KeptBlocks([], ())

    def forward(self, values: list[Any]) -> dict[int, float]:
        """Each functional at these values of the controls."""
        (index, first), *others = self.functionals.items()
        for variable in self.controls:
            note_change(variable)
        with self.working(), _as_evaluation():
            for _, other in others:
                other.eval_cb_pre(other.controls.delist(values))
            found = {index: float(first(first.controls.delist(values)))}
            for index, other in others:
                found[index] = other.scale * float(other.functional.block_variable.saved_output)
                other.eval_cb_post(found[index], other.controls.delist(values))
        return found

    def backward(self, index: int) -> Array:
        """One functional's gradient, after a forward run."""
        with self.working(), _as_evaluation(), _without_complaints():
            return np.concatenate(
                [flatten(part) for part in Enlist(self.functionals[index].derivative())]
            )

    def refresh(self) -> bool:
        """Runs the stale blocks that depend on no control. Tells whether any data have changed."""
        data = self.data
        if data.stamp() == self._stamp:
            return False
        self.has_changed |= data.renew_taped_constants()
        replayed, renewed = set(self.replayed), set[Any]()
        stale = []
        for block in self.needed if self.replayed else ():
            if block not in replayed:
                if data.is_stale(block) or not renewed.isdisjoint(block.get_dependencies()):
                    stale.append(block)
                    renewed.update(block.get_outputs())
                elif not data.is_settled(block):
                    data.settle(block)
        with self.working(), _as_evaluation(), kept_in_place(stale):
            kept = KeptBlocks(stale if self.keeps else [], self.varying)
            for block in stale:
                if (constant := data.outdated(block)) is not None:
                    raise ValueError(
                        f"The tape's data have changed, and its {type(block).__name__} with the "
                        f"Constant {constant.name!r} cannot be run again. Make a new tape."
                    )
                kept.recompute(block)
                for variable in block.get_outputs():
                    note_change(variable)
                data.settle(block)
        self._stamp = data.stamp()
        return True

    @contextmanager
    def working(self) -> Iterator[None]:
        """Within this the blocks may be run, and the functionals run only those that they need."""
        with stop_annotating(), set_working_tape(self._tape), self.kept.installed():
            self._use(self._tape)
            try:
                yield
            finally:
                self._use(self.whole)

    def _use(self, tape: Any) -> None:
        for functional in self.functionals.values() if self.has_tape else ():
            functional.tape = tape
        # Firedrake renews a constant Jacobian when its count of runs is the working tape's.
        for solvers in self._solvers:
            solvers["recompute_count"] = tape.recompute_count


@contextmanager
def _as_evaluation() -> Iterator[None]:
    try:
        yield
    except (fd.ConvergenceError, PETSc.Error, ArithmeticError) as error:
        raise EvaluationError(f"The taped computation failed: {error}") from error


@contextmanager
def _without_complaints() -> Iterator[None]:
    """pyadjoint logs each control that an output does not depend on, in every run."""

    def is_news(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("Adjoint value is None")

    logging.root.addFilter(is_news)
    try:
        yield
    finally:
        logging.root.removeFilter(is_news)
