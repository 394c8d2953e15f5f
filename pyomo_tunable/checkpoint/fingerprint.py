"""Tells whether a checkpoint belongs to a model, without running a simulation.

The description leaves out the start and the options, and does not depend on the order of blocks,
variables or constraints. It is part of the file format: what version 1 samples cannot change.
"""

import math

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.checkpoint.code import INTERPRETER, code_digest
from pyomo_tunable.checkpoint.container import Entry
from pyomo_tunable.problem import Problem

# Data that a script computes may differ in its last digits from one machine to the next.
RELATIVE_TOLERANCE = 1e-6
ABSOLUTE_TOLERANCE = 1e-12
PHASES = (0.21, 0.68)
GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
SAMPLED = (
    "the bounds or fixed values of the variables differ",
    *("the objective differs", "the constraints differ") * len(PHASES),
)


def describe(problem: Problem) -> Entry:
    """The blocks' names in the header; the bounds and samples of the algebra as arrays."""
    blocks = {
        block.name: {
            "inputs": list(block.input_names),
            "outputs": list(block.output_names),
            "identity": block.identity,
            "code": code_digest(block.value),
        }
        for block in problem.blocks
    }
    arrays = [np.concatenate([np.sort(problem.lower), np.sort(problem.upper)])]
    with np.errstate(all="ignore"):
        for phase in PHASES:
            arrays += _samples(problem, _point(problem, phase))
    return Entry({"blocks": blocks, "interpreter": INTERPRETER}, arrays)


def difference(stored: Entry, model: Entry) -> str | None:
    """The first difference between two descriptions, in words, or ``None``."""
    theirs, ours = stored.header["blocks"], model.header["blocks"]
    if theirs.keys() != ours.keys():
        return f"it has the blocks {sorted(theirs)!s:.200}, not {sorted(ours)!s:.200}"
    for name, block in ours.items():
        for field in ("inputs", "outputs", "identity"):
            if (then := theirs[name][field]) != block[field]:
                return (
                    f"its block '{name}' has the {field} {then!r:.200}, not {block[field]!r:.200}"
                )
    for message, then, now in zip(SAMPLED, stored.arrays, model.arrays, strict=True):
        if then.shape != now.shape or not np.allclose(
            then, now, RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE, equal_nan=True
        ):
            return message
    return None


def edited_blocks(stored: Entry, model: Entry) -> list[str]:
    """The blocks of one model whose ``value`` is not the code that it was."""
    if stored.header["interpreter"] != model.header["interpreter"]:
        return []
    theirs, ours = stored.header["blocks"], model.header["blocks"]
    return [name for name, block in ours.items() if block["code"] != theirs[name]["code"]]


def _point(problem: Problem, phase: float) -> Array:
    """A point z within the bounds at which the blocks' inputs and outputs all differ."""

    def spread(first: int, count: int) -> Array:
        return 0.1 + 0.8 * ((phase + GOLDEN_RATIO * np.arange(first, first + count, 1.0)) % 1)

    shares, outputs, used = np.full(problem.lower.size, phase), {}, 1
    for block in sorted(problem.blocks, key=lambda block: block.name):
        shares[block.inputs] = spread(used, len(block.inputs))
        used += len(block.inputs)
        outputs[block.name] = spread(used, len(block.output_names))
        used += len(block.output_names)
    lower, upper = problem.lower, problem.upper
    x = np.select(
        [np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)],
        [lower + shares * (upper - lower), lower + shares, upper - shares],
        shares,
    )
    return np.concatenate([x, *(outputs[block.name] for block in problem.blocks)])


def _samples(problem: Problem, z: Array) -> list[Array]:
    """The objective with its gradient; the constraints' slacks with the sizes of their rows."""
    objective, constraints = problem.algebra.values(z)
    gradient, jacobian = problem.algebra.derivatives(z)
    slacks = [constraints - problem.constraint_lower, problem.constraint_upper - constraints]
    rows = abs(jacobian) @ np.ones(z.size)
    return [
        np.append(objective, np.sort(gradient)),
        np.append(np.sort(np.concatenate(slacks)), np.sort(rows)),
    ]
