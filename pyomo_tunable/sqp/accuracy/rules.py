"""The places in the tunable algorithm at which a safeguard can act."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_tunable.arrays import Array
from pyomo_tunable.sqp.iterate import Iterate, nothing
from pyomo_tunable.sqp.optimality import violations


def _violations(iterate: Iterate) -> Array:
    return violations(iterate.point)


@dataclass(frozen=True)
class ModelRules:
    """Each is called at one place, and by default does what the paper does.

    Attributes:
        interpolates: Tells which blocks get fitted models in place of finite differences.
        match: Corrects a new model.
        secants: Makes what learns a block's missing curvature.
        constraint_lag: What the constraints' errors are compared with, in (rel-error2).
        further_credit: What the error may grow by, where the merit is below the Cauchy point's.
        admit: Finds a Cauchy point when (cauchy-cond) fails.
        inner_tolerance: Makes a test by which the inner iteration may end.
        perseveres: Goes on with the inner iteration after a failed penalty check.
        is_creeping: Ends the inner iteration early.
        confirm_early: Moves to the inner solution without building a model there.
        anticipate: Tightens the next model's tolerance.
        calibrate: Learns the constant of the error bounds.
        rejects: Turns down the next iterate.
    """

    interpolates: Callable[..., Any] = nothing
    match: Callable[..., None] = nothing
    secants: Callable[..., Any] = nothing
    constraint_lag: Callable[[Iterate], Array] = _violations
    further_credit: Callable[..., float | None] = nothing
    admit: Callable[..., Any] = nothing
    inner_tolerance: Callable[..., Any] = nothing
    perseveres: Callable[..., bool | None] = nothing
    is_creeping: Callable[..., bool | None] = nothing
    confirm_early: Callable[..., bool | None] = nothing
    anticipate: Callable[..., Any] = nothing
    calibrate: Callable[..., None] = nothing
    rejects: Callable[..., bool | None] = nothing
