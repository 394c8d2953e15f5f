"""Tests a block's derivatives, its surrogate and its error bound against its true values."""

import dataclasses
import math
from typing import Any, TextIO, cast

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.problem import Block, Problem
from pyomo_tunable.report.text import counted, paragraph, write
from pyomo_tunable.scaling import starting_sizes
from pyomo_tunable.settings import Settings
from pyomo_tunable.verification import derivatives, surrogate
from pyomo_tunable.verification.findings import CheckReport, Finding, merged
from pyomo_tunable.verification.site import Site

__all__ = ["CheckReport", "check"]

DEFAULT_RADIUS = 0.1


def check(
    block: Block,
    x: Array,
    lower: Array,
    upper: Array,
    *,
    tolerance: float = 1e-3,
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
        tolerance: The error to ask of the surrogate.
        radius: The longest step, as a share of each input's size.
        exact_hessian: Whether a Hessian that looks like an approximation fails.
        seed: Chooses the directions.
        dry_run: Only counts the simulations.
        stream: Receives the count beforehand and the report afterwards.
    """
    radius = DEFAULT_RADIUS if radius is None else radius
    for name, number in (("tolerance", tolerance), ("radius", radius)):
        if not 0 < number < math.inf:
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
    usual, most = _count_simulations(block, sites)

    with open_boxes(problem, Settings(), sizes) as ((box,), ledger):
        stream = stream if ledger.is_root else None
        if stream is not None:
            write(stream, paragraph(_announcement(block, usual, most)))
        if dry_run:
            return CheckReport(block.name, (), 0, usual, most)
        findings = merged(_run(box, sites, tolerance, exact_hessian))
    report = CheckReport(block.name, findings, ledger.costs.simulations, usual, most)
    if stream is not None:
        write(stream, f"\n{report}")
    return report


def _run(box: BlackBox, sites: list[Site], tolerance: float, exact_hessian: bool) -> list[Finding]:
    block, findings = box.block, []
    if block.value is not None:
        try:
            box.value(sites[0].x)
        except EvaluationError as error:
            return [Finding("value", None, "failed", f"{error} Check at another point.")]
        findings += derivatives.check_derivatives(box, block, sites, exact_hessian)
    if block.surrogate is not None:
        jacobian_is_sound = all(f.status != "failed" for f in findings if f.test == "jacobian")
        findings += surrogate.check_surrogate(
            box, sites[0], tolerance, exact_hessian, jacobian_is_sound
        )
    return findings or [Finding("value", None, "passed", "It runs, and has no derivative to test.")]


def _count_simulations(block: Block, sites: list[Site]) -> tuple[int, int]:
    """How many a sound and smooth block needs, and how many any block can."""
    if block.value is None:
        return 0, 0
    counts = np.array([1, 1]) + derivatives.count_simulations(block, len(sites))
    if block.surrogate is not None:
        counts += surrogate.count_simulations(block)
    return int(counts[0]), int(counts[1])


def _announcement(block: Block, usual: int, most: int) -> str:
    text = f"Checking block '{block.name}' takes about {counted(usual, 'simulation')}"
    if most > usual:
        text += f", and at most {most} if it is faulty or noisy"
    if block.surrogate is not None:
        text += f". It also builds {surrogate.BUILDS} surrogates, with whatever those simulate"
    return text + "."
