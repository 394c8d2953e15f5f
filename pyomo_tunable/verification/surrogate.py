"""Tests a surrogate: its accuracy where it is built, its derivatives, and its error bound."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.resolution import NOISE_SAMPLES, NOISE_SPACINGS
from pyomo_tunable.evaluation.surrogates import (
    ANY_ERROR,
    CheckedSurrogate,
    build_surrogate,
    sure_size,
)
from pyomo_tunable.problem import Block
from pyomo_tunable.verification.bound import TESTED_DISTANCES, check_bound
from pyomo_tunable.verification.derivatives import check_derivatives
from pyomo_tunable.verification.findings import Finding, Status
from pyomo_tunable.verification.site import Site
from pyomo_tunable.verification.taylor import USUAL_STEPS

# The share of each output's size that the first build is asked for, and the share of that which
# the second is. A model that costs the inverse square of its error must stay affordable.
RELATIVE_TOLERANCE, TIGHTER = 1e-2, 0.1
ANNOUNCEMENT = "2 or 3 builds of the surrogate, with whatever those simulate"
# The surrogate's derivatives are also tested this far along the first direction.
AWAY = 0.3
# Relative errors that round-off and the true functions' own accuracy explain.
VALUE_ROUND_OFF, JACOBIAN_ROUND_OFF = 1e-9, 1e-6


@dataclass(frozen=True)
class Accuracy:
    """A surrogate's errors where it was built. ``actual`` is NaN without a true function."""

    claimed: Array
    actual: Array
    floor: Array


def check_surrogate(
    box: BlackBox, site: Site, tolerance: float | None, exact_hessian: bool, jacobian_is_sound: bool
) -> list[Finding]:
    """Builds a surrogate and tests it, then refines it to see whether it gets better."""
    x, findings = site.x, list[Finding]()
    with_jacobian = jacobian_is_sound and None not in (box.block.value, box.block.jacobian)
    try:
        sizes = _output_sizes(box, x) if tolerance is None else np.ones(box.shape[0])
        wanted = (tolerance or RELATIVE_TOLERANCE) * sizes
        built = build_surrogate(box, x, wanted, wanted)
        first = _accuracies(built, x, with_jacobian)
        findings += check_derivatives(built, box.block, [site, site.neighbour(AWAY)], exact_hessian)
        findings += check_bound(built, site) if built.has_error else []
        built = build_surrogate(box, x, TIGHTER * wanted, TIGHTER * wanted, built, 1, x)
        second = _accuracies(built, x, with_jacobian)
    except EvaluationError as error:
        return [*findings, Finding("surrogate", None, "failed", str(error))]
    if not built.has_error and box.block.value is not None:  # the truth corrects it
        return findings
    return findings + [
        Finding("tolerance", name, *_judge(what, first[what], second[what], i, wanted[i]))
        for what in first
        for i, name in enumerate(box.block.output_names)
    ]


def count_simulations(block: Block) -> NDArray[np.int_]:
    """The usual and the largest number of simulations, beyond those of the derivatives' tests."""
    shared = USUAL_STEPS * (block.jacobian is not None or block.hessian is not None)
    # A builder that asks for the true Jacobian gets it by differences.
    differences = len(block.inputs) * (block.jacobian is None)
    noise = NOISE_SAMPLES * len(NOISE_SPACINGS)
    return len(TESTED_DISTANCES) + np.array([-shared, differences + noise])


def _output_sizes(box: BlackBox, x: Array) -> Array:
    """The outputs' magnitudes; 1 for one that is zero."""
    if box.block.value is not None:
        sizes = np.abs(box.value(x))
    else:
        sizes, loose = np.zeros(box.shape[0]), np.full(box.shape[0], ANY_ERROR)
        with suppress(Exception):
            cheapest = build_surrogate(box, x, loose, loose)
            sizes = sure_size(np.abs(cheapest.value(x)), cheapest.error(x))
    return np.where(sizes > 0, sizes, 1.0)


def _accuracies(built: CheckedSurrogate, x: Array, with_jacobian: bool) -> dict[str, Accuracy]:
    box, value, jacobian = built.box, built.value(x), built.jacobian(x)
    free, unknown = box.differences.lower < box.differences.upper, np.full(value.size, np.nan)
    true_value = unknown if box.block.value is None else box.value(x)
    misses = (
        np.linalg.norm((jacobian - box.jacobian(x))[:, free], axis=1) if with_jacobian else unknown
    )
    return {
        "value": Accuracy(
            built.error(x), np.abs(value - true_value), VALUE_ROUND_OFF * np.abs(value)
        ),
        "Jacobian": Accuracy(
            built.jacobian_error(x), misses, JACOBIAN_ROUND_OFF * np.linalg.norm(jacobian, axis=1)
        ),
    }


def _judge(
    what: str, first: Accuracy, second: Accuracy, output: int, tolerance: float
) -> tuple[Status, str]:
    claimed, actual, floor = first.claimed[output], first.actual[output], first.floor[output]
    known = not np.isnan(actual)
    error, refined = (actual, second.actual[output]) if known else (claimed, second.claimed[output])
    text = f"Asked for {tolerance:.0e}, the {what} at x has the bound {claimed:.1e}"
    text += f" and the error {actual:.1e}." if known else "."
    measure = "error" if known else "bound"
    text += f" Asked for {TIGHTER * tolerance:.0e}, the {measure} is {refined:.1e}."
    improves = refined <= max(error / 2, TIGHTER * tolerance + floor)
    if not np.isfinite(claimed):
        return "failed", f"{text} A surrogate must be trusted where it is built."
    if error > tolerance + floor:
        # A bound need hold only up to a constant, as long as the error falls with it.
        if claimed <= tolerance and improves:
            return "warning", f"{text} The bound is too small by a factor that the solver absorbs."
        return "failed", f"{text} The surrogate misses the tolerance."
    if claimed > tolerance + floor:
        return "warning", f"{text} The bound exceeds the tolerance, which costs refinements."
    if not improves:
        return "warning", f"{text} A tighter tolerance does not help."
    if what == "Jacobian" and claimed == 0 and actual > max(floor, TIGHTER * tolerance):
        return "warning", f"{text} Without jacobian_error, the solver takes it for exact."
    return "passed", text
