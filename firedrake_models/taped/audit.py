"""Compares what a replay gives with the values that the user's script left on the tape."""

from __future__ import annotations

import copy
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy.optimize import least_squares

from firedrake_models import internals
from firedrake_models.full.linear import norm
from firedrake_models.full.residuals import field_norms, rows_of_fields
from firedrake_models.problem import Array
from firedrake_models.taped.controls import CHANGES, is_field, note_change
from firedrake_models.taped.data import (
    is_overwritten,
    is_present,
    numbers_of,
    untaped_dirichlet_data,
)
from firedrake_models.taped.graph import dependents
from firedrake_models.taped.kept_blocks import READINGS
from firedrake_models.taped.kept_solve import KeptSolve
from firedrake_models.taped.run import Run
from firedrake_models.taped.shapes import kept_in_place
from firedrake_models.taped.statement import Reading
from pyomo_tunable import EvaluationError

SAME = 1e-6
"""The relative difference up to which two values of a block agree."""

SOLVER_ERROR = 1e-3
"""The same where a whole run, or a solve whose residual is not at hand, may have loose solvers."""

AS_WELL = 100.0
"""Two solutions are equally good if their residuals are within this factor."""

MAX_FITS = 30
"""Gauss-Newton steps in the search for the values that some Constants had."""

FAILURES = (EvaluationError, fd.ConvergenceError, PETSc.Error, ArithmeticError)

CAUSES = (
    "Likely causes: values were written through .dat.data or with annotation paused, a Constant or "
    "a condition's value changed during the computation, or assemble or a solver was given "
    "form_compiler_parameters, Jp or a subset, which pyadjoint does not tape."
)

_REFUSED: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


class WrongReplay(ValueError):
    """The tape does not hold the computation that the user ran."""


def audit(run: Run) -> None:
    """Decides who runs each block of a run, and which of its fixed blocks are stale.

    Raises:
        WrongReplay: if no way to run a block gives what the script computed.
    """
    _check_structure(run)
    with run.working(), kept_in_place(run.needed):
        if run.is_scheduled:
            _audit_whole(run)
        else:
            _BlockAudit(run).check()
    uses = Counter(variable for block in run.needed for variable in block.get_dependencies())
    moved = dependents(run.needed, [v for v in uses if v in CHANGES or v in run.controls])
    reused = [v for v, count in uses.items() if count > 1 and v not in moved]
    for variable in dict.fromkeys(run.data.leaves + reused):
        if is_overwritten(variable):
            warnings.warn(
                f"Function {variable.output.name()!r} has other values than on the tape, which "
                "are used. Changes through .dat.data, or with annotation paused, are not taped.",
                stacklevel=4,
            )


def refusal(run: Run, block: Any, reason: str) -> WrongReplay:
    """The error that names a block."""
    names = ", ".join(repr(v.output.name()) for v in block.get_outputs() if is_field(v.output))
    text = f" for {names}" if names else ""
    tag = f", tagged {block.tag!r}" if block.tag else ""
    place = run.whole.get_blocks().index(block)
    return WrongReplay(f"Block {place} of the tape ({type(block).__name__}{text}{tag}) {reason}")


def _check_structure(run: Run) -> None:
    """The faults that no comparison shows where the controls start at zero."""
    assigned = (b for b in run.whole.get_blocks() if type(b) is internals.ConstantAssignBlock)
    steered = {v.output for b in assigned for v in b.get_outputs() if v in run.varying}
    unsolved = (b for b in run.whole.get_blocks() if not isinstance(b, internals.GenericSolveBlock))
    direct = {id(v.output) for v in dependents(unsolved, run.controls)}
    for block in run.replayed:
        if block in _REFUSED:
            raise WrongReplay(_REFUSED[block])
        constant = next(iter(steered.intersection(run.data.constants.get(block, ()))), None)
        if constant is not None:
            reason = "was assigned a value that depends on a control"
        elif block in run.data.constants and (constant := run.data.outdated(block)) is not None:
            reason = "was given another value later on, and a replay would use the last"
        if constant is not None:
            raise refusal(
                run,
                block,
                f"has the Constant {constant.name!r}, which {reason}. Forms do not tape Constants: "
                'use a Function on the space "R", as for a time.',
            )
        for data in untaped_dirichlet_data(block):
            if any(id(f) in direct for f in ufl.algorithms.extract_coefficients(data)):
                raise refusal(
                    run,
                    block,
                    "has Dirichlet data that are an expression of a control, which is not taped. "
                    "Interpolate the expression into a Function, and give that to DirichletBC. "
                    "Irksome makes such data from the state: project its first value with the bcs.",
                )


class _BlockAudit:
    """Runs each block on its taped inputs, and leaves the tape as it was."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._moved = dependents(run.needed, [v for v in run.inputs if v in CHANGES])
        self._first_users: dict[Any, Any] = {}
        for block in reversed(run.whole.get_blocks()):
            self._first_users.update(dict.fromkeys(block.get_dependencies(), block))
        # For the Constants of each statement, the values with which its first block agrees.
        self._taped_with: dict[tuple[Any, ...], Array] = {}

    def check(self) -> None:
        run, data, replayed = self._run, self._run.data, set(self._run.replayed)
        readings, stale = {}, []
        for block in run.needed:
            is_known = block in READINGS if block in replayed else data.is_settled(block)
            if is_known or not self._moved.isdisjoint(block.get_dependencies()):
                continue
            suspects = tuple(data.may_have_changed(block))
            is_cleared = np.array_equal(self._taped_with.get(suspects, ()), _entries(suspects))
            if block not in replayed and is_cleared and not self._updated(block):
                continue
            if (taped := _values(block, only_stored=True)) is None:
                continue
            readings[block], agrees = self._compare(block, taped)
            if agrees:
                if _size(block, taped):
                    self._taped_with.setdefault(suspects, _entries(suspects))
            elif updated := self._updated(block):  # by Control.update
                for variable in updated:
                    note_change(variable)
                self._moved |= dependents(run.needed, updated)
            elif data.later.intersection(suspects) or self._fits_earlier(block, taped, suspects):
                stale.append(block)
            # After a run by pyadjoint, the tape's values are no longer the script's.
            elif block in replayed and not run.whole.recompute_count:
                raise refusal(run, block, f"does not give its taped value when run again. {CAUSES}")
        run.has_changed |= bool(stale or self._moved)
        for block in stale:
            data.settle(block, fits=False)
        READINGS.update({block: how for block, how in readings.items() if block in replayed})

    def _fits_earlier(self, block: Any, taped: Array, constants: tuple[Any, ...]) -> bool:
        """Whether the taped value is that for other values of the Constants, since changed.

        All blocks with these Constants have to agree on the values, which those of a clock do not.
        """
        given = set(block.get_dependencies()).difference(self._run.controls)
        if not constants or any(is_overwritten(v) for v in block.get_dependencies() if v in given):
            return False
        present, comm, size = _entries(constants), _comm(block), _size(block, taped) or 1.0

        def output(entries: Array) -> Array | None:
            _assign(constants, entries)
            return self._output(block)

        def misses(entries: Array) -> Array:
            found = output(entries)
            gap = np.ones(len(taped)) if found is None else np.nan_to_num((found - taped) / size)
            return np.concatenate(comm.allgather(gap))

        try:
            if (earlier := self._taped_with.get(constants)) is None:
                units = np.where(present == 0, 1.0, present)
                fit = least_squares(lambda z: misses(z * units), present / units, max_nfev=MAX_FITS)
                earlier = fit.x * units
            if _distance(block, output(earlier), taped, by_field=False) > SOLVER_ERROR:
                return False
        finally:
            _assign(constants, present)
        self._taped_with[constants] = earlier
        return True

    def _updated(self, block: Any) -> list[Any]:
        """The inputs that were taped for this block, and are not what their objects hold."""
        given = (v for v in block.get_dependencies() if self._first_users[v] is block)
        return [v for v in given if v in self._run.inputs and _is_updated(v)]

    def _compare(self, block: Any, taped: Array) -> tuple[Reading | None, bool]:
        """The way to run a block that is left in force, and whether it gives the taped value."""
        reading: Reading | None
        kept, first = self._run.kept, self._run.kept.kept.get(block)
        ours = self._output(block)
        if _distance(block, ours, taped) <= SAME:
            return Reading.STATED, True
        if not hasattr(first, "forward"):
            is_solve = isinstance(block, internals.GenericSolveBlock)
            return Reading.STATED, is_solve and _distance(block, ours, taped, False) <= SOLVER_ERROR
        kept.read(block, None)
        theirs = self._output(block)
        if _distance(block, theirs, taped) <= SAME:
            return None, True
        if isinstance(first, KeptSolve):
            for reading in (Reading.CONVERGED, Reading.ONE_STEP):
                kept.read(block, reading)
                if _distance(block, self._output(block), taped) <= SAME:
                    return reading, True
            # A loose solver, or a null space, leaves solutions that depend on the first guess.
            for reading, found in ((Reading.STATED, ours), (None, theirs)):
                if found is not None and _solve_alike(first, block, found, taped):
                    kept.read(block, reading)
                    return reading, True
        kept.read(block, Reading.STATED)
        return Reading.STATED, False

    def _output(self, block: Any) -> Array | None:
        """What the block gives now; None if it fails."""
        held = [(variable, variable.checkpoint) for variable in block.get_outputs()]
        for variable, _ in held:
            variable.checkpoint = None  # or else pyadjoint writes into it
        try:
            self._run.kept.recompute(block)
            return _values(block)
        except FAILURES:
            return None
        finally:
            for variable, checkpoint in held:
                variable.checkpoint = checkpoint


def _audit_whole(run: Run) -> None:
    """A schedule keeps few functions, but the numbers that the script computed are all there."""
    blocks = [block for block in run.replayed if block not in READINGS]
    if not blocks or run.whole.recompute_count or any(v in CHANGES for v in run.inputs):
        return
    taped = {
        block: float(output.output)
        for block in run.blocks
        if type(block) is internals.AssembleBlock
        and isinstance((output := block.get_outputs()[0]).output, float)
    }
    first = copy.copy(next(iter(run.functionals.values())))
    first.eval_cb_pre = first.eval_cb_post = lambda *_: None
    start = [_first_value(run, variable) for variable in run.controls]

    def differences() -> dict[Any, float]:
        with _recorded(taped) as found, suppress(*FAILURES):
            first(first.controls.delist(start))
        size = max(map(abs, taped.values()), default=0.0) or 1.0
        return {block: abs(found.get(block, np.inf) - was) / size for block, was in taped.items()}

    ours = differences()
    reading: Reading | None = Reading.STATED
    if max(ours.values(), default=0.0) > SAME:
        for block in blocks:
            run.kept.read(block, None)
        theirs = differences()
        if max(theirs.values()) < max(ours.values()) / AS_WELL:
            ours, reading = theirs, None
        for block in blocks:
            run.kept.read(block, reading)
    wrong = [block for block, distance in ours.items() if not distance <= SOLVER_ERROR]
    if wrong and not any(run.data.later.intersection(run.data.constants[b]) for b in run.needed):
        reason = f"does not get its taped value when the tape is run again. {CAUSES}"
        _REFUSED[wrong[0]] = str(error := refusal(run, wrong[0], reason))
        raise error
    run.has_changed |= bool(wrong)
    READINGS.update(dict.fromkeys(blocks, reading))


@contextmanager
def _recorded(blocks: Any) -> Iterator[dict[Any, float]]:
    """The number that each of the blocks computes, which a schedule forgets at once."""
    found, methods = {}, {block: block.recompute for block in blocks}

    def recorder(block: Any) -> Any:
        def recompute(markings: bool = False) -> None:
            methods[block](markings)
            found[block] = float(block.get_outputs()[0].saved_output)

        return recompute

    for block in blocks:
        block.recompute = recorder(block)
    try:
        yield found
    finally:
        for block, method in methods.items():
            block.recompute = method


def _first_value(run: Run, variable: Any) -> Any:
    stored = internals.stored_by_schedule(run.whole, variable)
    is_cleared = variable.checkpoint is None and type(stored) is type(variable.output)
    return stored if is_cleared else variable.saved_output


def _entries(constants: Sequence[Any]) -> Array:
    return np.concatenate([np.zeros(0), *(constant.values() for constant in constants)])


def _assign(constants: Sequence[Any], entries: Array) -> None:
    for constant in constants:
        own, entries = np.split(entries, [constant.values().size])
        constant.assign(own.reshape(constant.ufl_shape))


def _is_updated(variable: Any) -> bool:
    return not isinstance(variable.output, fd.Constant) and not is_present(variable)


def _values(block: Any, only_stored: bool = False) -> Array | None:
    """A block's one output on this rank; None if the tape has no numbers for it."""
    outputs = block.get_outputs()
    if len(outputs) != 1 or not isinstance(outputs[0].output, fd.Function | fd.Cofunction | float):
        return None
    is_lost = outputs[0].checkpoint is None and not isinstance(outputs[0].output, float)
    return None if only_stored and is_lost else numbers_of(outputs[0].saved_output)


def _comm(block: Any) -> Any:
    return getattr(block.get_outputs()[0].output, "comm", fd.COMM_SELF)


def _size(block: Any, values: Array) -> float:
    return norm(_comm(block), values)


def _distance(block: Any, found: Array | None, taped: Array, by_field: bool = True) -> float:
    """The largest relative difference of a field."""
    if found is None:
        return np.inf
    output, fields = block.get_outputs()[0].output, [slice(None)]
    if by_field and isinstance(output, fd.Function) and len(output.function_space()) > 1:
        fields = rows_of_fields(output.function_space())
    gaps, sizes = field_norms(_comm(block), fields, found - taped, taped)
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.where(gaps == 0, 0.0, gaps / sizes), nan=np.inf).max())


def _solve_alike(kept: KeptSolve, block: Any, found: Array, taped: Array) -> bool:
    """Whether both solve the block's equations about as well, and have the same Dirichlet data."""
    ours, script, whole = (
        _size(block, kept.left_by(block, state)) for state in (found, taped, 0 * taped)
    )
    floor = SAME / AS_WELL * whole
    return max(ours, script) <= min(AS_WELL * max(min(ours, script), floor), whole / 10)
