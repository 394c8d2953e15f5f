"""Tests a Hessian, which the interface allows to be an approximation.

Gauss-Newton and its kin can be far from the true Hessian, so distance alone is no fault. They are
positive semidefinite for positive weights, though, and grow in proportion to the weights.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyomo_tunable.arrays import Array, dense
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Functions
from pyomo_tunable.problem import Block
from pyomo_tunable.verification.findings import Finding, Status
from pyomo_tunable.verification.site import Site
from pyomo_tunable.verification.taylor import Verdict, taylor_test

# With more outputs than this, they are tested in groups.
MOST_HESSIANS = 10
HESSIAN_AGREEMENT = 1e-4
# Curvature is measured against at least this share of the slope.
NEGLIGIBLE_CURVATURE = 1e-3
# An indefinite matrix that is off by more than this approximates nothing.
USELESS_ERROR = 0.25
LARGEST_EIGENPROBLEM = 500
OTHER_WEIGHT = 0.37


@dataclass(frozen=True)
class Claim:
    """What a Hessian says along a direction, in the units of that direction."""

    product: Array
    is_convex: bool


def check_hessian(
    source: Functions, block: Block, site: Site, has_jacobian: bool, exact: bool
) -> list[Finding]:
    """A finding for each output, by differences of the Jacobian, or else of the values."""
    value, direction = source.value(site.x), site.direction()
    jacobian = source.jacobian(site.x) if has_jacobian else np.zeros((value.size, site.x.size))
    groups = np.array_split(np.arange(value.size), min(value.size, MOST_HESSIANS))
    weights = np.array([np.isin(np.arange(value.size), group) for group in groups], dtype=float)
    try:
        claims = [_claim(source.hessian(site.x, row), direction) for row in weights]
        scaled = _claim(source.hessian(site.x, OTHER_WEIGHT * weights[0]), direction)
    except EvaluationError as error:
        return [Finding("hessian", None, "warning" if site.place else "failed", str(error))]
    expected = OTHER_WEIGHT * claims[0].product
    if np.abs(scaled.product - expected).max() > USELESS_ERROR * np.abs(expected).max():
        message = "It does not grow in proportion to its weights. Does it use them?"
        return [Finding("hessian", None, "failed", message)]

    def of_jacobians(step: float) -> Array:
        x = site.moved(step * direction)
        source.value(x)
        return weights @ (source.jacobian(x) - jacobian) * direction / step

    def of_values(step: float) -> Array:
        far, half = (source.value(site.moved(s * direction)) for s in (step, step / 2))
        return (weights @ (far - 2 * half + value) * 4 / step**2)[:, None]

    claimed = np.array([claim.product for claim in claims])
    if not has_jacobian:
        claimed = claimed.sum(axis=1, keepdims=True)
    slopes = (
        np.abs(weights @ jacobian * direction).max(axis=1)
        if has_jacobian
        else np.abs(weights @ value)
    )
    verdicts = taylor_test(
        of_jacobians if has_jacobian else of_values,
        claimed,
        NEGLIGIBLE_CURVATURE * slopes * (1.0 if has_jacobian else NEGLIGIBLE_CURVATURE),
        HESSIAN_AGREEMENT,
        thorough=False,
    )
    return [
        Finding("hessian", block.output_names[output], *_judge(verdict, row, claim, exact))
        for group, verdict, row, claim in zip(groups, verdicts, claimed, claims, strict=True)
        for output in group
    ]


def _claim(hessian: Any, direction: Array) -> Claim:
    product = direction * (hessian @ direction)
    if isinstance(hessian, LinearOperator) or direction.size > LARGEST_EIGENPROBLEM:
        curvatures = np.array([product.sum()])
    else:
        curvatures = np.linalg.eigvalsh(dense(hessian) * np.outer(direction, direction))
    return Claim(product, bool(curvatures.min() >= -1e-6 * np.abs(curvatures).max()))


def _judge(verdict: Verdict, claimed: Array, claim: Claim, exact: bool) -> tuple[Status, str]:
    if verdict.outcome == "agrees":
        return "passed", f"Agrees with differences to {verdict.error:.0e}."
    if verdict.outcome in ("unclear", "untested"):
        return "warning", "Undecided: the differences fail, or settle at no step."
    measured = verdict.measured
    size = f"Off by {100 * verdict.error:.3g}%."
    factor = float(claimed @ measured / (measured @ measured)) if measured.any() else 0.0
    is_multiple = np.abs(claimed - factor * measured).max() < 1e-3 * np.abs(claimed).max()
    if is_multiple and abs(factor + 1) < 1e-3:
        return "failed", f"{size} The opposite sign fits."
    if is_multiple:
        size += f" Along the test's direction it is {factor:.4g} times the true one."
    if exact:
        return "failed", size
    if not claim.is_convex and verdict.error > USELESS_ERROR:
        return "failed", f"{size} It has negative curvature, so it is no Gauss-Newton matrix."
    return "warning", f"Approximate. {size} That suits Gauss-Newton, but not an exact Hessian."
