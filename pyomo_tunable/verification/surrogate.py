"""Tests a surrogate: its accuracy where it is built, its derivatives, and its error bound."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.resolution import NOISE_SAMPLES, NOISE_SPACINGS
from pyomo_tunable.evaluation.surrogates import CheckedSurrogate, build_surrogate
from pyomo_tunable.problem import Block
from pyomo_tunable.verification.bound import DISTANCES, check_bound
from pyomo_tunable.verification.derivatives import check_derivatives
from pyomo_tunable.verification.findings import Finding, Status
from pyomo_tunable.verification.site import Site
from pyomo_tunable.verification.taylor import USUAL_STEPS

# The second build is a refinement, asked for this share of the tolerance.
BUILDS, TIGHTER = 2, 1e-3
# The surrogate's derivatives are also tested this far along the first direction.
AWAY = 0.3
# Relative errors that round-off and the true functions' own accuracy explain.
VALUE_FLOOR, JACOBIAN_FLOOR = 1e-9, 1e-6


@dataclass(frozen=True)
class Accuracy:
    """A surrogate's errors where it was built. ``actual`` is NaN without a true function."""

    claimed: Array
    actual: Array
    floor: Array


def check_surrogate(
    box: BlackBox, site: Site, tolerance: float, exact_hessian: bool, jacobian_is_sound: bool
) -> list[Finding]:
    """Builds a surrogate and tests it, then refines it to see whether it gets better."""
    x, wanted, findings = site.x, np.full(box.shape[0], tolerance), []
    with_jacobian = jacobian_is_sound and None not in (box.block.value, box.block.jacobian)
    try:
        built = build_surrogate(box, x, wanted, wanted)
        first = _accuracies(built, x, with_jacobian)
        findings += check_derivatives(built, box.block, [site, site.neighbour(AWAY)], exact_hessian)
        findings += check_bound(built, site)
        built = build_surrogate(box, x, TIGHTER * wanted, TIGHTER * wanted, built, 1, x)
        second = _accuracies(built, x, with_jacobian)
    except EvaluationError as error:
        return [*findings, Finding("surrogate", None, "failed", str(error))]
    return findings + [
        Finding("tolerance", name, *_judge(what, first[what], second[what], i, tolerance))
        for what in first
        for i, name in enumerate(box.block.output_names)
    ]


def count_simulations(block: Block) -> NDArray[np.int_]:
    """The usual and the largest number of simulations, beyond those of the derivatives' tests."""
    shared = USUAL_STEPS * (block.jacobian is not None or block.hessian is not None)
    # A builder that asks for the true Jacobian gets it by differences.
    differences = len(block.inputs) * (block.jacobian is None)
    noise = NOISE_SAMPLES * len(NOISE_SPACINGS)
    return len(DISTANCES) + np.array([-shared, differences + noise])


def _accuracies(built: CheckedSurrogate, x: Array, with_jacobian: bool) -> dict[str, Accuracy]:
    box, value, jacobian = built.box, built.value(x), built.jacobian(x)
    free, unknown = box.differences.lower < box.differences.upper, np.full(value.size, np.nan)
    true_value = unknown if box.block.value is None else box.value(x)
    misses = (
        np.linalg.norm((jacobian - box.jacobian(x))[:, free], axis=1) if with_jacobian else unknown
    )
    return {
        "value": Accuracy(built.error(x), np.abs(value - true_value), VALUE_FLOOR * np.abs(value)),
        "Jacobian": Accuracy(
            built.jacobian_error(x), misses, JACOBIAN_FLOOR * np.linalg.norm(jacobian, axis=1)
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
