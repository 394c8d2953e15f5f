"""What the test of a verdict has found, and what of that the user is told."""

from dataclasses import dataclass, field

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.problem import Problem
from pyomo_tunable.sqp.iterate import Iterate, freed_rows
from pyomo_tunable.sqp.optimality import output_noise
from pyomo_tunable.sqp.termination.precision import simulated

NAMED = 3
CRAWLING = (
    "The search has crawled for many steps, as it does along a kink. If an output is the largest "
    "of several terms, return those as outputs, and write max, min or abs in the model."
)


@dataclass
class Findings:
    """The evidence of the runs around an iterate.

    Attributes:
        better: A true point that beats the iterate.
        wrong_entry: A sentence on an entry of a ``jacobian`` that the values contradict.
        kink: The output whose slope seems to jump, if one does.
        jump: The slope, per size, on the side of that kink.
        idle: The variables that were moved without any effect.
        misjudged: An output whose fit a run has shown to be wrong.
        is_on_plateau: Whether a violated constraint has ceased to respond.
        has_failed: Whether a run nearby has failed.
        is_bracketed: Whether every slope that is left changes sign close by.
    """

    better: Point | None = None
    wrong_entry: str = ""
    kink: int | None = None
    jump: float = np.inf
    idle: set[int] = field(default_factory=set)
    misjudged: int | None = None
    is_on_plateau: bool = False
    has_failed: bool = False
    is_bracketed: bool = True


def output_name(problem: Problem, number: int) -> str:
    """How a sentence that starts with it names an output."""
    names = [(block.name, name) for block in problem.blocks for name in block.output_names]
    return f"Output '{names[number][1]}' of block '{names[number][0]}'"


def weightiest(iterate: Iterate, changes: Array) -> int:
    """The output whose change means most to the Lagrangian."""
    effects = np.abs(iterate.point.output_weights(1.0, iterate.multipliers) * changes)
    return int(np.argmax(effects if effects.any() else np.abs(changes)))


def noisiest_output(iterate: Iterate) -> str:
    """A sentence on the noisy output that matters most, if there is one."""
    if not (noise := output_noise(iterate.point)).any():
        return ""
    worst = weightiest(iterate, noise)
    return f"{output_name(iterate.point.model.problem, worst)} has noise of {noise[worst]:.0e}."


def warnings(iterate: Iterate, findings: Findings) -> list[str]:
    """What the user should know of the point that a solve ends at."""
    problem = iterate.point.model.problem
    constant, idle = _constant_outputs(iterate), findings.idle
    found = [findings.wrong_entry, *constant.values()]
    if findings.kink is not None:
        found.append(
            f"{output_name(problem, findings.kink)} seems to have a kink or a jump at the last "
            "point. Return its smooth parts as outputs, and write max, min or abs in the model."
        )
    for block in problem.blocks if idle and not findings.wrong_entry else ():
        names = [name for i, name in zip(block.inputs, block.input_names, strict=True) if i in idle]
        if names and block.name not in constant:
            found.append(
                f"Block '{block.name}': near the last point, {_listed(names)} had no effect on the "
                "outputs. That may be a plateau; another start may find a better answer."
            )
    if iterate.feasible:
        rows = np.flatnonzero(freed_rows(iterate.linear)).tolist()
        found += [
            f"The constraint {name} is redundant at the last point, so its dual is 0."
            for name in map(problem.row_name, rows[:NAMED])
        ]
    return [sentence for sentence in found if sentence]


def _constant_outputs(iterate: Iterate) -> dict[str, str]:
    """For each block, a sentence on the outputs that the model uses and no run has changed."""
    point, found = iterate.point, {}
    derivatives, boxes = point.derivatives, simulated(point)
    uses = np.abs(derivatives.objective_by_output) + abs(derivatives.constraints_by_output).sum(0)
    blocks = point.model.problem.blocks
    for block, rows, jacobian in zip(blocks, point.model.rows, derivatives.blocks, strict=True):
        box = next((box for box in boxes if box.block is block), None)
        if box is None or len(box.memory.runs()) < 2:
            continue
        is_constant = ~box.resolution.has_changed & (abs(jacobian).sum(axis=1) == 0)
        if is_constant.all():
            found[block.name] = (
                f"The outputs of block '{block.name}' never changed. Does it use its inputs, and "
                "does it read fresh results?"
            )
        elif (which := np.flatnonzero(is_constant & (uses[rows] > 0))).size:
            names = _listed([block.output_names[i] for i in which.tolist()])
            found[block.name] = f"Block '{block.name}': {names} never changed in any run."
    return found


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(f"'{name}'" for name in names[:NAMED]) + more
