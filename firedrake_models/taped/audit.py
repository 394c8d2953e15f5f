"""Compares what a replay gives with the values that the user's script left on the tape."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from scipy.optimize import least_squares

from firedrake_models import internals
from firedrake_models.problem import Array
from firedrake_models.taped.comparison import (
    FAILURES,
    SAME,
    SOLVER_ERROR,
    comm_of,
    distance_of,
    output_of,
    size_of,
    solve_alike,
)
from firedrake_models.taped.controls import CHANGES, note_change
from firedrake_models.taped.data import is_overwritten, is_present
from firedrake_models.taped.graph import dependents
from firedrake_models.taped.kept_blocks import READINGS
from firedrake_models.taped.kept_solve import KeptSolve
from firedrake_models.taped.refusals import CAUSES, check_structure, refusal
from firedrake_models.taped.run import Run
from firedrake_models.taped.scheduled import audit_scheduled
from firedrake_models.taped.shapes import kept_in_place
from firedrake_models.taped.statement import Reading

MAX_FITS = 30
"""Gauss-Newton steps in the search for the values that some Constants had."""


def audit(run: Run) -> None:
    """Decides who runs each block of a run, and which of its fixed blocks are stale.

    Raises:
        WrongReplay: if no way to run a block gives what the script computed.
    """
    check_structure(run)
    with run.working(), kept_in_place(run.needed):
        if run.is_scheduled:
            audit_scheduled(run)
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
            if (taped := output_of(block, only_stored=True)) is None:
                continue
            readings[block], agrees = self._compare(block, taped)
            if agrees:
                if size_of(block, taped):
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
        present, comm, size = _entries(constants), comm_of(block), size_of(block, taped) or 1.0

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
            if distance_of(block, output(earlier), taped, by_field=False) > SOLVER_ERROR:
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
        if distance_of(block, ours, taped) <= SAME:
            return Reading.STATED, True
        if not hasattr(first, "forward"):
            is_solve = isinstance(block, internals.GenericSolveBlock)
            is_near = distance_of(block, ours, taped, by_field=False) <= SOLVER_ERROR
            return Reading.STATED, is_solve and is_near
        kept.read(block, None)
        theirs = self._output(block)
        if distance_of(block, theirs, taped) <= SAME:
            return None, True
        if isinstance(first, KeptSolve):
            for reading in (Reading.CONVERGED, Reading.ONE_STEP):
                kept.read(block, reading)
                if distance_of(block, self._output(block), taped) <= SAME:
                    return reading, True
            # A loose solver, or a null space, leaves solutions that depend on the first guess.
            for reading, found in ((Reading.STATED, ours), (None, theirs)):
                if found is not None and solve_alike(first, block, found, taped):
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
            return output_of(block)
        except FAILURES:
            return None
        finally:
            for variable, checkpoint in held:
                variable.checkpoint = checkpoint


def _entries(constants: Sequence[Any]) -> Array:
    return np.concatenate([np.zeros(0), *(constant.values() for constant in constants)])


def _assign(constants: Sequence[Any], entries: Array) -> None:
    for constant in constants:
        own, entries = np.split(entries, [constant.values().size])
        constant.assign(own.reshape(constant.ufl_shape))


def _is_updated(variable: Any) -> bool:
    return not isinstance(variable.output, fd.Constant) and not is_present(variable)
