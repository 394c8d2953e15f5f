"""The Taylor test: does a difference quotient tend to the claimed derivative?

The quotient is taken at steps that shrink tenfold, and neighbours are extrapolated to step zero.
Truncation spoils the long steps and noise the short ones, each by another amount at every step.
A wrong derivative shows as a miss that stays the same over several steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError

# Shares of the direction, in the order in which they are tried. Two usually settle it.
STEPS = tuple(10.0**-power for power in (2, 3, 1, 4, 0, 5, 6, 7, 8))
USUAL_STEPS = 2
TAYLOR_AGREEMENT = 1e-5
# What still counts as agreement where no step resolves more.
ROUGH_AGREEMENT = 1e-2
# A miss is real if it is uncertain by less than this share, with noise counted several times.
STEADY_SPREAD, NOISE_MARGIN = 0.1, 3.0

Quotient = Callable[[float], Array]


@dataclass(frozen=True)
class Verdict:
    """How a claimed derivative compares with ``measured``, the quotient's limit near ``step``.

    ``error`` is their relative difference, and ``doubt`` the share of it that may be noise. "flat"
    means that the function did not change at all.
    """

    outcome: Literal["agrees", "differs", "flat", "unclear", "untested"]
    error: float
    measured: Array
    step: float = STEPS[0]
    doubt: float = 0.0


def taylor_test(
    quotient: Quotient,
    claimed: Array,
    scales: Array,
    agreement: float = TAYLOR_AGREEMENT,
    thorough: bool = True,
) -> list[Verdict]:
    """A verdict for each row of ``claimed``, whose error is relative to at least its scale.

    Unless ``thorough``, a steady miss ends the test without the shortest steps.
    """
    samples: dict[float, Array] = {}
    verdicts = [Verdict("untested", np.nan, row) for row in claimed]
    final = ("agrees",) if thorough else ("agrees", "differs")
    for step in STEPS:
        try:
            samples[step] = quotient(step)
        except EvaluationError:
            continue
        steps = np.array(sorted(samples, reverse=True))
        table = np.array([samples[length] for length in steps])
        if steps.size >= USUAL_STEPS:
            verdicts = [
                _judge(steps, table[:, i], claimed[i], scales[i], agreement)
                for i in range(len(claimed))
            ]
        if all(
            verdict.outcome in final and not _is_rough(verdict, agreement) for verdict in verdicts
        ):
            break
    return verdicts


def limit(quotient: Quotient, step: float) -> Array:
    """The quotient extrapolated from ``step`` and a tenth of it."""
    return _extrapolate(
        np.array([step, step / 10]), np.array([quotient(step), quotient(step / 10)])
    )[0]


def _is_rough(verdict: Verdict, agreement: float) -> bool:
    return verdict.outcome == "agrees" and verdict.error > agreement


def _extrapolate(steps: Array, quotients: Array) -> Array:
    shares = steps[1:] / (steps[:-1] - steps[1:])
    return quotients[1:] + (np.diff(quotients, axis=0).T * shares).T


def _norms(rows: Array) -> Array:
    return np.abs(rows).max(axis=-1)


def _judge(
    steps: Array, quotients: Array, claimed: Array, scale: float, agreement: float
) -> Verdict:
    scale = max(scale, float(_norms(claimed)), np.finfo(float).tiny)
    # Values that are rounded, or come from a solver with a tolerance, ignore too short a step.
    moved = quotients.any(axis=1)
    if not moved.any():
        error = float(_norms(claimed)) / scale
        return Verdict("agrees" if error <= agreement else "flat", error, quotients[0])
    if moved.sum() < USUAL_STEPS:
        return Verdict("unclear", np.nan, claimed)
    steps, quotients = steps[moved], quotients[moved]
    grain = 0.0 if moved.all() else float((_norms(quotients) * steps).min())
    limits = _extrapolate(steps, quotients)
    misses = _norms(limits - claimed)
    # Where the derivative vanishes, the slope over a short step gives the scale.
    slopes = _norms(quotients)
    short = min(int(np.sum(steps > STEPS[0])), misses.size)
    errors = misses / np.maximum(scale, np.minimum(slopes[:-1], slopes[short]))
    best = int(errors.argmin())
    if errors[best] <= agreement:
        return Verdict("agrees", errors[best], limits[best], steps[best])
    steady, doubt = _steadiest(steps, quotients, limits, misses, grain)
    if steady is not None and misses.min() > STEADY_SPREAD * misses[steady]:
        return Verdict("differs", errors[steady], limits[steady], steps[steady], doubt)
    error = min(errors[best], misses.min() / max(scale, float(slopes[0])))
    outcome: Literal["agrees", "unclear"] = "agrees" if error <= ROUGH_AGREEMENT else "unclear"
    return Verdict(outcome, max(error, 2 * agreement), limits[best], steps[best])


def _steadiest(
    steps: Array, quotients: Array, limits: Array, misses: Array, grain: float
) -> tuple[int | None, float]:
    """The limit whose miss is the most certain, if any is clear, and its relative uncertainty.

    ``grain`` is the smallest change in values that come in steps, and 0 for others.
    """
    changes = _norms(np.diff(limits, axis=0))
    best, least = None, STEADY_SPREAD
    for k in range(changes.size - 1):
        # Noise grows as the step shrinks, so every shorter step says how much there is at this one.
        noise = (changes[k + 1 :] * steps[k + 2 : -1]).max() / steps[k]
        truncation = changes[k - 1] * steps[k + 1] / steps[k - 1] if k else 0.0
        uncertainty = max(changes[k], NOISE_MARGIN * noise, truncation, grain / steps[k])
        # Steps too long to resolve the function give small quotients that grow as the steps shrink.
        settles = uncertainty <= STEADY_SPREAD * _norms(limits[k]) or (
            _norms(quotients[k + 2]) <= _norms(quotients[k])
        )
        if settles and uncertainty < least * misses[k]:
            best, least = k, uncertainty / misses[k]
    return best, least
