"""The outputs of some reduced functionals, and their derivatives, as functions of an array."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from pyadjoint import ReducedFunctional

from firedrake_models import internals
from firedrake_models.problem import Array
from firedrake_models.taped.controls import Controls, flatten
from firedrake_models.taped.graph import taped_parts
from firedrake_models.taped.run import Run
from pyomo_tunable import EvaluationError

REMEMBERED_POINTS = 2
"""An iterate and a trial point. The solver remembers the rest itself."""


class TapedModel:
    """The outputs of some functionals of the same controls, and their derivatives.

    Unless it ``keeps`` solvers, the tapes run just as pyadjoint runs them.

    Attributes:
        solves: the points at which the tapes have been run forwards.
        adjoints: the runs backwards.
        runs: one for each tape that is run.
        wrapped: one for each tape inside a functional of another kind, which runs it itself.
    """

    def __init__(self, functionals: Sequence[Any], controls: Controls, keeps: bool = True) -> None:
        self.controls = controls
        self.solves = self.adjoints = 0
        groups: dict[Any, dict[int, Any]] = {}
        for index, functional in enumerate(functionals):
            key = id(functional.tape) if is_plain(functional) else -1 - index
            groups.setdefault(key, {})[index] = functional
        self.runs = [Run(group, keeps) for group in groups.values()]
        self.wrapped = {
            run: [Run({0: part}, keeps) for part in taped_parts(*run.functionals.values())]
            for run in self.runs
            if not run.has_tape
        }
        with suppress(internals.Missing):
            _keep_all_dependencies([run for run in self.runs if run.is_scheduled])
        self._count = len(functionals)
        self._values: dict[bytes, Array] = {}
        self._jacobians: dict[bytes, Array] = {}
        # For each tape, the run whose values it holds, with what marks them as still there.
        self._held: dict[int, tuple[Any, ...]] = {}

    @property
    def taped_runs(self) -> list[Run]:
        """The runs that have a tape."""
        return [part for run in self.runs for part in self.wrapped.get(run, [run])]

    def refresh(self) -> None:
        """Takes in the changes of the tapes' data."""
        if [run for run in self.taped_runs if run.refresh()]:
            self.forget()

    def forget(self) -> None:
        """Drops all results."""
        for known in (self._values, self._jacobians, self._held):
            known.clear()

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        self.refresh()
        if x.tobytes() not in self._values:
            found = {i: value for run in self.runs for i, value in self._forward(run, x).items()}
            _remember(self._values, x, np.array([found[index] for index in range(self._count)]))
        return self._values[x.tobytes()]

    def jacobian(self, x: Array) -> Array:
        """Their derivatives, of shape (p, n)."""
        self.refresh()
        if x.tobytes() not in self._jacobians:
            jacobian = np.zeros((self._count, len(x)))
            for run in reversed(self.runs):
                for index in run.functionals:
                    if self._held.get(id(run.whole)) != self._mark(run, x):
                        self._forward(run, x)
                    self.adjoints += 1
                    if run.is_scheduled:  # the way back uses the checkpoints up
                        del self._held[id(run.whole)]
                    with self._wrapping(run):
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
        self._held.clear()
        for run in self.runs:
            if run.resting:
                self._forward(run, x)

    def _forward(self, run: Run, x: Array) -> dict[int, float]:
        self.solves += run is self.runs[0]
        self._held.pop(id(run.whole), None)
        with self._wrapping(run):
            values = run.forward(self.controls.objects(x))
        if not np.isfinite(list(values.values())).all():
            raise EvaluationError("The taped computation gave NaN or inf.")
        self._held[id(run.whole)] = self._mark(run, x)
        return values

    @contextmanager
    def _wrapping(self, run: Run) -> Iterator[None]:
        """Within this, a functional of another kind runs its tapes as we would."""
        with ExitStack() as stack:
            for part in reversed(self.wrapped.get(run, ())):
                stack.enter_context(part.working())
            yield

    def _mark(self, run: Run, x: Array) -> tuple[Any, ...]:
        """The user may run a tape too, which changes the controls' values on it."""
        taped = [flatten(control.tape_value()) for control in self.controls.controls]
        return run, x.tobytes(), np.concatenate(taped).tobytes()


def is_plain(functional: Any) -> bool:
    """Whether a functional is pyadjoint's own kind, on a tape without a checkpoint schedule."""
    with suppress(internals.Missing):
        return type(functional) is ReducedFunctional and not internals.is_scheduled(functional.tape)
    return False


def _keep_all_dependencies(runs: Sequence[Run]) -> None:
    """A schedule stores only what the first functional's adjoint needed, unless told otherwise."""
    tapes = [run.whole for run in runs]
    for tape in {id(tape): tape for tape in tapes if tapes.count(tape) > 1}.values():
        for step in tape.timesteps:
            for block in step:
                for variable in (*block.get_dependencies(), *block.get_outputs()):
                    step.adjoint_dependencies.add(variable)
            internals.fix_adjoint_dependencies(step)


def _remember(known: dict[bytes, Array], x: Array, result: Array) -> None:
    known[x.tobytes()] = result
    if len(known) > REMEMBERED_POINTS:
        del known[next(iter(known))]
