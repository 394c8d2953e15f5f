"""Compares a surrogate's error bound with its true error at growing distances."""

from contextlib import suppress

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.surrogates import CheckedSurrogate
from pyomo_tunable.verification.findings import Finding, Status
from pyomo_tunable.verification.site import Site

# Shares of the first direction, whose true values the Jacobian's test has partly paid for.
TESTED_DISTANCES = (1e-3, 1e-2, 1e-1, 1.0)
# Errors below this share of an output, or this multiple of its noise, say nothing.
ERROR_FLOOR, BOUND_NOISE_MARGIN = 1e-10, 30.0
# The error may exceed the bound by a constant factor. Beyond these, that is doubtful, or absurd.
DOUBTFUL_FACTOR, ABSURD_FACTOR = 1e4, 1e9
# A factor that grows by this much, twice in a row as the distance falls tenfold, has no limit.
DIVERGING_FACTOR = 4.0


def check_bound(built: CheckedSurrogate, site: Site) -> list[Finding]:
    """A finding for each output."""
    box, direction, rows = built.box, site.direction(), {}
    for distance in (0.0, *TESTED_DISTANCES):
        x = site.moved(distance * direction)
        with suppress(EvaluationError):
            value = built.value(x)
            miss = value - (np.nan if box.block.value is None else box.value(x))
            rows[distance] = (value, miss, built.error(x))
    if len(rows) < 3:
        return [Finding("error bound", None, "warning", "Not tested: the points nearby fail.")]
    distances = np.array(list(rows))
    values, misses, bounds = np.array(list(rows.values())).transpose(1, 2, 0)

    def findings(floors: Array) -> list[Finding]:
        return [
            Finding("error bound", name, *_judge(distances, misses[i], bounds[i], floors[i]))
            for i, name in enumerate(box.block.output_names)
        ]

    floors = ERROR_FLOOR * np.abs(values).max(axis=1)
    found = findings(floors)
    if box.block.value is None or all(finding.status != "failed" for finding in found):
        return found
    # Before the bound takes the blame, see how much of the error is the true function's noise.
    box.measure_noise(site.x)
    return findings(np.maximum(floors, BOUND_NOISE_MARGIN * box.resolution.measured))


def _judge(distances: Array, misses: Array, bounds: Array, floor: float) -> tuple[Status, str]:
    """The first entries belong to the point where the surrogate was built."""
    errors, trusted = np.abs(misses), np.isfinite(bounds)
    if not trusted[1:].any():
        return "failed", "It is infinite at every distance, so the solver can take no step."
    with np.errstate(invalid="ignore"):
        bound_order = _order(distances, bounds - bounds[0], 1e-6 * bounds[0])
    error_order = _order(distances, np.abs(misses - misses[0]), floor)
    growth = f"The bound {_growth(bound_order)}"
    if np.isnan(misses).any():
        return "warning", f"{growth}. Without a true value, nothing shows that it holds."
    growth += f"; the error {_growth(error_order)}."
    seen = trusted & (errors > floor)
    if not seen.any():
        return "passed", "The surrogate is as exact as the true function, wherever it is trusted."
    if (blind := seen & (bounds * ABSURD_FACTOR < errors)).any():
        worst = np.argmax(errors * blind)
        size = "zero" if bounds[worst] == 0 else f"{bounds[worst]:.1e}"
        return "failed", f"It is {size} where the surrogate is off by {errors[worst]:.1e}."
    factors = errors[seen] / bounds[seen]
    text = f"{growth} The error is {factors.min():.2g} to {factors.max():.2g} times the bound."
    nearest = factors[distances[seen] > 0][:3]
    if (
        nearest.size == 3
        and (nearest[:-1] > DIVERGING_FACTOR * nearest[1:]).all()
        and nearest[0] > 1
    ):
        return "failed", f"{text} Towards x the bound falls faster, so no constant makes it hold."
    if (
        bound_order is None
        and error_order is not None
        and factors[-1] > 10 * min(1, factors[0])
        and factors[-1] > 1
    ):
        return "warning", f"{text} The solver cannot tell how far the surrogate holds."
    if factors.max() > DOUBTFUL_FACTOR:
        return "warning", f"{text} The first steps will go too far."
    return "passed", text


def _order(distances: Array, growth: Array, floor: float) -> float | None:
    """The power of the distance that fits ``growth``, or ``None`` if there is none to see."""
    clear = (distances > 0) & np.isfinite(growth) & (growth > floor)
    if clear.sum() < 2:
        return None
    return float(np.polyfit(np.log(distances[clear]), np.log(growth[clear]), 1)[0])


def _growth(order: float | None) -> str:
    return "shows no growth with distance" if order is None else f"grows with order {order:.1f}"
