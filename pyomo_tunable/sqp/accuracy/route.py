"""Which rungs of a ladder are worth a visit."""

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.rungs import Rungs

# Near the answer, a step gains about this many digits. A visit to a rung takes one step more.
DIGITS_PER_STEP = 2.0
# Where nothing tells, the error falls as this power of the price: second order in three dimensions.
ORDER = 2 / 3
# A cheap simulator that costs this share of the truth has nothing left to save.
NOT_CHEAP = 0.5
# Prices within this factor are alike.
ALIKE_PRICES = 1.2


def first_rung(rungs: Rungs, x: Array) -> int:
    """The cheapest, unless the start has been run or paid for only on a better one."""
    boxes, prices, block = rungs.boxes, rungs.prices, rungs.truth.block
    if seen := [place for place, box in enumerate(boxes) if not box.is_new(x)]:
        return seen[-1]
    if rungs.truth in boxes and prices[0] >= NOT_CHEAP * prices[-1]:
        if rungs.cheap[0].rung.variances is None:
            rungs.truth.ledger.warnings[block.name, "dropped"] = (
                f"Block '{block.name}': {rungs.cheap[0].rung.name} was not used, since it costs "
                f"{prices[0] / prices[-1]:.0%} of a true run."
            )
        return len(boxes) - 1
    # Of rungs that cost alike, the finest is the better buy.
    alike = np.flatnonzero(prices[: len(rungs.cheap)] <= ALIKE_PRICES * np.nanmin(prices))
    first = int(alike.max(initial=0))
    paid = [place for place in range(first, len(boxes)) if boxes[place].is_paid(x)]
    return paid[0] if paid else first


def runs_per_step(box: BlackBox) -> int:
    """The runs that a value with its slopes takes."""
    return 1 if box.block.jacobian is not None else 1 + int((box.lower < box.upper).sum())


def accuracies(rungs: Rungs) -> Array:
    """Each rung's error, up to a factor that all share. The last entry is the truth's."""
    stated = np.array([box.rung.accuracy for box in rungs.cheap])
    return rungs.prices**-ORDER if np.isnan(stated).any() else np.append(stated, 0.0)


def sufficient_rung(rungs: Rungs, rung: int, shortfall: Array) -> int:
    """The first cheap rung above ``rung`` that is ``shortfall`` times as accurate, or the last.

    A knob is also turned down to ``tol``: a small sample of a rare event reports no error at all.
    """
    errors = accuracies(rungs)[: len(rungs.cheap)]
    wanted = min(errors[rung] / max(largest(shortfall), 1.0), rungs.truth.ledger.settings.tol)
    return min(max(int((errors > 1.01 * wanted).sum()), rung + 1), len(errors) - 1)


def next_rung(rungs: Rungs, rung: int, shortfall: Array) -> int:
    """The next stop on the cheapest way from ``rung`` to the accuracy of the answer."""
    stops, prices = list(range(rung, len(rungs.boxes))), rungs.prices.copy()
    digits = -np.log10(np.maximum(accuracies(rungs), 1e-300))
    if rungs.is_rough:
        last = sufficient_rung(rungs, rung, shortfall)
        stops = [place for place in stops if place <= last or place == len(rungs.cheap)]
        prices[len(rungs.cheap) :], digits[-1] = prices[last], digits[last]
    else:
        digits[-1] = digits[-2] + DIGITS_PER_STEP
    to_go, following = {stops[-1]: 0.0}, stops[-1]
    for place in reversed(stops[:-1]):
        to_go[place], following = min(
            (prices[stop] * (1 + (digits[stop] - digits[place]) / DIGITS_PER_STEP) + rest, stop)
            for stop, rest in to_go.items()
        )
    return following
