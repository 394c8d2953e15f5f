"""Tests the derivatives of the true functions, or of a surrogate, at each site."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Functions
from pyomo_tunable.problem import Block
from pyomo_tunable.verification import jacobian
from pyomo_tunable.verification.findings import Finding
from pyomo_tunable.verification.hessian import check_hessian
from pyomo_tunable.verification.site import Site
from pyomo_tunable.verification.taylor import STEPS, USUAL_STEPS


def check_derivatives(
    source: Functions, block: Block, sites: Sequence[Site], exact_hessian: bool
) -> list[Finding]:
    """The findings on the Jacobian and the Hessian, up to the first site with a wrong Jacobian."""
    is_true = isinstance(source, BlackBox)
    has_jacobian = not is_true or block.jacobian is not None
    findings: list[Finding] = []
    for site in sites if has_jacobian or source.has_hessian else ():
        try:
            found = _check_site(source, block, site, has_jacobian, exact_hessian)
        except EvaluationError as error:
            test = "jacobian" if has_jacobian else "hessian"
            found = [Finding(test, None, "failed" if site is sites[0] else "warning", str(error))]
        for finding in found:
            test = finding.test if is_true else f"surrogate {finding.test}"
            findings.append(
                dataclasses.replace(finding, test=test, message=site.place + finding.message)
            )
        if any(f.test == "jacobian" and f.status == "failed" for f in found):
            break
    return findings


def count_simulations(block: Block, sites: int) -> NDArray[np.int_]:
    """The usual and the largest number of simulations, the one at the first site left out."""
    steps = np.array([USUAL_STEPS, len(STEPS)])
    if block.jacobian is not None:
        directions = np.array([jacobian.USUAL_DIRECTIONS, jacobian.MOST_TESTED_DIRECTIONS])
        search = USUAL_STEPS * jacobian.most_splits(len(block.inputs))
        return sites * steps * directions + sites - 1 + np.array([0, search])
    # A second difference takes two points.
    return (sites * 2 * steps + sites - 1) * (block.hessian is not None)


def _check_site(
    source: Functions, block: Block, site: Site, has_jacobian: bool, exact_hessian: bool
) -> list[Finding]:
    # The Hessian's test goes first, so that each derivative is asked right after the value at its
    # point, while a simulator still has that solution. The Jacobian's test reuses the values.
    second = []
    if source.has_hessian:
        second = check_hessian(source, block, site, has_jacobian, exact_hessian)
    first = jacobian.check_jacobian(source, block, site) if has_jacobian else []
    # The Hessian is compared with the Jacobian, so only a sound Jacobian can speak against it.
    wrong = {finding.output for finding in first if finding.status == "failed"}
    return first + [finding for finding in second if not wrong & {finding.output, None}]
