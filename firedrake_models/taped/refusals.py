"""Refuses a tape that does not hold the computation that the user ran."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

import ufl

from firedrake_models import internals
from firedrake_models.taped.controls import is_field
from firedrake_models.taped.data import untaped_dirichlet_data
from firedrake_models.taped.graph import dependents
from firedrake_models.taped.run import Run

CAUSES = (
    "Likely causes: values were written through .dat.data or with annotation paused, a Constant or "
    "a condition's value changed during the computation, or assemble or a solver was given "
    "form_compiler_parameters, Jp or a subset, which pyadjoint does not tape."
)

REFUSED: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
"""The refusals whose evidence is gone from the tape."""


class WrongReplay(ValueError):
    """The tape does not hold the computation that the user ran."""


def refusal(run: Run, block: Any, reason: str) -> WrongReplay:
    """The error that names a block."""
    names = ", ".join(repr(v.output.name()) for v in block.get_outputs() if is_field(v.output))
    text = f" for {names}" if names else ""
    tag = f", tagged {block.tag!r}" if block.tag else ""
    place = run.whole.get_blocks().index(block)
    return WrongReplay(f"Block {place} of the tape ({type(block).__name__}{text}{tag}) {reason}")


def check_structure(run: Run) -> None:
    """The faults that no comparison shows where the controls start at zero."""
    assigned = (b for b in run.whole.get_blocks() if type(b) is internals.ConstantAssignBlock)
    steered = {v.output for b in assigned for v in b.get_outputs() if v in run.varying}
    unsolved = (b for b in run.whole.get_blocks() if not isinstance(b, internals.GenericSolveBlock))
    direct = {id(v.output) for v in dependents(unsolved, run.controls)}
    for block in run.replayed:
        if block in REFUSED:
            raise WrongReplay(REFUSED[block])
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
