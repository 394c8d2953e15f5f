"""The audit of a tape with a checkpoint schedule.

A schedule keeps few functions, but the numbers that the script computed are all there.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from firedrake_models import internals
from firedrake_models.taped.comparison import AS_WELL, FAILURES, SAME, SOLVER_ERROR
from firedrake_models.taped.controls import CHANGES
from firedrake_models.taped.kept_blocks import READINGS
from firedrake_models.taped.refusals import CAUSES, REFUSED, refusal
from firedrake_models.taped.run import Run
from firedrake_models.taped.statement import Reading


def audit_scheduled(run: Run) -> None:
    """Decides who runs the blocks, by one whole run."""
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
        REFUSED[wrong[0]] = str(error := refusal(run, wrong[0], reason))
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
