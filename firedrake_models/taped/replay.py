"""Runs tapes forwards and backwards."""

from __future__ import annotations

import copy
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import ReducedFunctional, Tape, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist

from firedrake_models.problem import Array
from firedrake_models.taped.controls import Controls, flatten
from firedrake_models.taped.kept_blocks import KeptBlocks
from firedrake_models.taped.shapes import resting_places
from pyomo_tunable import EvaluationError

REMEMBERED_POINTS = 4


class Run:
    """The functionals that one forward run serves, on the part of their tape that they need.

    A working tape often holds more: the run that made the data, or the other levels.
    """

    def __init__(self, functionals: Mapping[int, Any], controls: Controls, keeps: bool) -> None:
        self.functionals = dict(functionals)
        first = next(iter(functionals.values()))
        self.tape: Any = getattr(first, "tape", None)
        self._original: Any = self.tape
        self.is_scheduled = bool(self.tape is not None and self.tape._checkpoint_manager)
        self.blocks = [] if self.tape is None else needed_blocks(self.tape, controls, functionals)
        varying = dependents(self.tape, controls) if self.blocks else ()
        self.resting = resting_places(first.tape.get_blocks(), varying) if varying else {}
        # A schedule runs all of its tape.
        run = first.tape.get_blocks() if self.is_scheduled else self.blocks
        self._kept = KeptBlocks(run if keeps else [], varying)
        if is_plain(first):
            self.tape = Tape(self.blocks, first.tape._package_data)
            self.functionals = {index: copy.copy(rf) for index, rf in functionals.items()}
            for functional in self.functionals.values():
                functional.tape = self.tape
        self._solvers = [
            block._ad_solvers for block in self.blocks if hasattr(block, "_ad_solvers")
        ]

    def forward(self, values: list[Any]) -> dict[int, float]:
        """Each functional at these values of the controls."""
        (index, first), *others = self.functionals.items()
        with self._working():
            found = {index: float(first(first.controls.delist(values)))}
        return found | {
            i: f.scale * float(f.functional.block_variable.saved_output) for i, f in others
        }

    def backward(self, index: int) -> Array:
        """One functional's gradient, after a forward run."""
        with self._working(), _without_complaints():
            return np.concatenate(
                [flatten(part) for part in Enlist(self.functionals[index].derivative())]
            )

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Firedrake renews a constant Jacobian when its count of runs is the working tape's."""

        def count_with(tape: Any) -> None:
            for solvers in self._solvers:
                solvers["recompute_count"] = tape.recompute_count

        with stop_annotating(), set_working_tape(self.tape or Tape()), self._kept.installed():
            count_with(self.tape)
            try:
                yield
            except (fd.ConvergenceError, PETSc.Error, ArithmeticError) as error:
                raise EvaluationError(f"The taped computation failed: {error}") from error
            finally:
                count_with(self._original)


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


def is_plain(functional: Any) -> bool:
    """Whether a functional is pyadjoint's own kind, on a tape without a checkpoint schedule."""
    return type(functional) is ReducedFunctional and not functional.tape._checkpoint_manager


def dependents(tape: Any, controls: Controls) -> set[Any]:
    """The tape's variables that depend on the controls."""
    reached = set(controls.variables)
    for block in tape.get_blocks():
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    return reached


def needed_blocks(tape: Any, controls: Controls, functionals: Mapping[int, Any]) -> list[Any]:
    """The blocks that lie between the controls and the functionals."""
    reached, blocks = dependents(tape, controls), []
    needed = {getattr(each, "functional", each).block_variable for each in functionals.values()}
    for block in reversed(tape.get_blocks()):
        inputs = block.get_dependencies()
        if not (needed.isdisjoint(block.get_outputs()) or reached.isdisjoint(inputs)):
            needed.update(inputs)
            blocks.append(block)
    return blocks[::-1]


class TapedModel:
    """The outputs of some functionals of the same controls, and their derivatives.

    Unless it ``keeps`` solvers, the tapes run just as pyadjoint runs them.

    Attributes:
        solves: the points at which the tapes have been run forwards.
        adjoints: the runs backwards.
    """

    def __init__(self, functionals: Sequence[Any], controls: Controls, keeps: bool = True) -> None:
        self.controls = controls
        self.solves = self.adjoints = 0
        groups: dict[Any, dict[int, Any]] = {}
        for index, functional in enumerate(functionals):
            key = id(functional.tape) if is_plain(functional) else -1 - index
            groups.setdefault(key, {})[index] = functional
        self.runs = [Run(group, controls, keeps) for group in groups.values()]
        _keep_all_dependencies([run for run in self.runs if run.is_scheduled])
        self._count = len(functionals)
        self._values: dict[bytes, Array] = {}
        self._jacobians: dict[bytes, Array] = {}
        # For each tape, the run whose values it holds, with what marks them as still there.
        self._held: dict[int, tuple[Any, ...]] = {}

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        if x.tobytes() not in self._values:
            found = {i: value for run in self.runs for i, value in self._forward(run, x).items()}
            _remember(self._values, x, np.array([found[index] for index in range(self._count)]))
        return self._values[x.tobytes()]

    def jacobian(self, x: Array) -> Array:
        """Their derivatives, of shape (p, n)."""
        if x.tobytes() not in self._jacobians:
            jacobian = np.zeros((self._count, len(x)))
            for run in reversed(self.runs):
                for index in run.functionals:
                    if self._held.get(id(run._original)) != self._mark(run, x):
                        self._forward(run, x)
                    self.adjoints += 1
                    if run.is_scheduled:  # the way back uses the checkpoints up
                        del self._held[id(run._original)]
                    jacobian[index] = run.backward(index)
            _remember(self._jacobians, x, jacobian)
        return self._jacobians[x.tobytes()]

    @property
    def resting(self) -> list[Any]:
        """The variables of the meshes that the controls move, before they do."""
        return [variable for run in self.runs for variable in run.resting.values()]

    def load(self, x: Array) -> None:
        """Puts ``x`` into the controls. A mesh that they move takes its shape, by a run."""
        self.controls.load(x)
        for run in self.runs:
            if run.resting:
                self._forward(run, x)

    def _forward(self, run: Run, x: Array) -> dict[int, float]:
        self.solves += run is self.runs[0]
        self._held.pop(id(run._original), None)
        values = run.forward(self.controls.objects(x))
        if not np.isfinite(list(values.values())).all():
            raise EvaluationError("The taped computation gave NaN or inf.")
        self._held[id(run._original)] = self._mark(run, x)
        return values

    def _mark(self, run: Run, x: Array) -> tuple[Any, ...]:
        """The user may run a tape too, which changes the controls' values on it."""
        taped = [flatten(control.tape_value()) for control in self.controls.controls]
        return run, x.tobytes(), np.concatenate(taped).tobytes()


def _keep_all_dependencies(runs: Sequence[Run]) -> None:
    """A schedule stores only what the first functional's adjoint needed, unless told otherwise."""
    tapes = [run.tape for run in runs]
    for tape in {id(tape): tape for tape in tapes if tapes.count(tape) > 1}.values():
        for step in tape.timesteps:
            for block in step:
                for variable in (*block.get_dependencies(), *block.get_outputs()):
                    step.adjoint_dependencies.add(variable)
            step._revised_adj_deps = True


def _remember(known: dict[bytes, Array], x: Array, result: Array) -> None:
    known[x.tobytes()] = result
    if len(known) > REMEMBERED_POINTS:
        del known[next(iter(known))]
