"""Tests a block's derivatives, its surrogate and its error bound against its true values."""

import dataclasses
import math
from typing import Any, TextIO, cast

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.fidelities import Fidelities, Mean
from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.report.text import counted, paragraph, write
from pyomo_tunable.scaling import starting_sizes
from pyomo_tunable.settings import Settings
from pyomo_tunable.verification import derivatives, surrogate
from pyomo_tunable.verification.findings import CheckReport, Finding, merged
from pyomo_tunable.verification.ladder import LadderTest
from pyomo_tunable.verification.site import Site

__all__ = ["CheckReport", "check"]

DEFAULT_RADIUS, DEFAULT_TOLERANCE = 0.1, 1e-3


def check(
    block: Block,
    x: Array,
    lower: Array,
    upper: Array,
    *,
    tolerance: float | None = None,
    radius: float | None = None,
    exact_hessian: bool = False,
    seed: int = 0,
    dry_run: bool = False,
    stream: TextIO | None = None,
) -> CheckReport:
    """Tests ``block`` at and near ``x``. The arrays are in the order of its inputs.

    Args:
        block: The callbacks.
        x: Where to test; it is moved inside the bounds.
        lower: Lower bounds, which no call crosses.
        upper: Upper bounds. An input whose bounds are equal is not tested.
        tolerance: The error to ask of a builder, by default a share of each output's size; or the
            tightest setting of a knob.
        radius: The longest step, as a share of each input's size.
        exact_hessian: Whether a Hessian that looks like an approximation fails.
        seed: Chooses the directions.
        dry_run: Only counts the simulations.
        stream: Receives the count beforehand and the report afterwards.
    """
    radius = DEFAULT_RADIUS if radius is None else radius
    for name, number in (("tolerance", tolerance), ("radius", radius)):
        if number is not None and not 0 < number < math.inf:
            raise ValueError(f"'{name}' must be a positive number, not {number!r}.")
    if not (np.isfinite(x).all() and (lower <= upper).all() and (lower < upper).any()):
        raise ValueError(
            f"Block '{block.name}' cannot be checked: that takes finite inputs, bounds in order, "
            "and at least one input that is not fixed."
        )
    block = dataclasses.replace(block, inputs=np.arange(x.size))
    x, nothing = np.clip(x, lower, upper), np.empty(0)
    problem = Problem(x, lower, upper, nothing, nothing, cast(Any, None), [block])
    # A test must reach beyond round-off, so it tries a small input at its own size only later.
    sizes = np.maximum(starting_sizes(problem), np.minimum(upper - lower, 1.0))
    reach = np.minimum(radius * sizes, (upper - lower) / 2)
    site = Site(x, lower, upper, reach, seed)
    # Terms vanish where an input is zero, and their mistakes with them.
    sites = [site, site.neighbour()] if ((x == 0) & (lower < upper)).any() else [site]

    with open_boxes(problem, Settings(), sizes) as ((box,), ledger):
        ladder = None
        if isinstance(block.surrogate, Fidelities):
            ladder = LadderTest(box, sites, tolerance or DEFAULT_TOLERANCE)
        usual, most = _count_simulations(block, sites, ladder)
        stream = stream if ledger.is_root else None
        if stream is not None:
            write(stream, paragraph(_announcement(block, usual, most, ladder)))
        if dry_run:
            return CheckReport(block.name, (), 0, usual, most)
        findings = merged(_run(box, sites, tolerance, exact_hessian, ladder))
    report = CheckReport(block.name, findings, ledger.costs.simulations, usual, most)
    if stream is not None:
        write(stream, f"\n{report}")
    return report


def _run(
    box: BlackBox,
    sites: list[Site],
    tolerance: float | None,
    exact_hessian: bool,
    ladder: LadderTest | None,
) -> list[Finding]:
    block, findings = box.block, []
    if block.value is not None:
        try:
            box.value(sites[0].x)
        except EvaluationError as error:
            return [Finding("value", None, "failed", f"{error} Check at another point.")]
        if not _is_covered(box.block, ladder):
            findings += derivatives.check_derivatives(box, block, sites, exact_hessian)
    if ladder is not None:
        findings += ladder.run()
    elif block.surrogate is not None:
        jacobian_is_sound = all(f.status != "failed" for f in findings if f.test == "jacobian")
        findings += surrogate.check_surrogate(
            box, sites[0], tolerance, exact_hessian, jacobian_is_sound
        )
    return findings or [Finding("value", None, "passed", "It runs, and has no derivative to test.")]


def _is_covered(block: Block, ladder: LadderTest | None) -> bool:
    """Whether the test of a small sample stands for that of a mean's derivatives."""
    return ladder is not None and ladder.covers_truth and isinstance(block.value, Mean)


def _count_simulations(
    block: Block, sites: list[Site], ladder: LadderTest | None
) -> tuple[int, int]:
    """How many a sound and smooth block needs, and how many any block can."""
    if block.value is None:
        return 0, 0
    counts = np.array([1, 1])
    if not _is_covered(block, ladder):
        counts += derivatives.count_simulations(block, len(sites))
    if block.surrogate is not None:
        counts += surrogate.count_simulations(block) if ladder is None else 1
    return int(counts[0]), int(counts[1])


def _announcement(block: Block, usual: int, most: int, ladder: LadderTest | None) -> str:
    costs = [f"about {counted(usual, 'simulation')}"] if usual else []
    if most > usual:
        costs[0] += f", and at most {most} if it is faulty or noisy"
    if ladder is not None:
        costs += filter(None, [ladder.announcement(usual)])
    elif block.surrogate is not None:
        costs.append(surrogate.ANNOUNCEMENT)
    return f"Checking block '{block.name}' takes {'. It also takes '.join(costs)}."
