"""Tests a Jacobian along a few directions, and narrows a fault down to its entries."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.model import Functions
from pyomo_tunable.evaluation.surrogates import CheckedSurrogate
from pyomo_tunable.problem import Block
from pyomo_tunable.verification.findings import Finding
from pyomo_tunable.verification.site import Site
from pyomo_tunable.verification.taylor import (
    ROUGH_AGREEMENT,
    TAYLOR_AGREEMENT,
    Quotient,
    Verdict,
    limit,
    taylor_test,
)

USUAL_DIRECTIONS, MOST_TESTED_DIRECTIONS = 2, 4
# A smaller relative error is a warning: differences and iterative adjoints leave as much.
SERIOUS_ERROR = 1e-4
# A surrogate's Jacobian may be off by this much if its jacobian_error admits to it.
ADMITTED_ERROR = 0.1
# Columns this much smaller than the largest get a direction that brings them out.
SMALL_COLUMN, SMALLEST_COLUMN = 1e-3, 1e-5
# An entry is named if it accounts for this share of its output's miss, and is no noise.
NAMED_SHARE = 0.05
DIFFERENCE_ROUND_OFF = 10 * np.finfo(float).eps


def most_splits(inputs: int) -> int:
    """How often the search for wrong entries may halve a set of inputs."""
    return min(inputs - 1, 2 * math.ceil(math.log2(inputs)) + 2)


def check_jacobian(source: Functions, block: Block, site: Site) -> list[Finding]:
    """A finding for each output."""
    return JacobianTest(source, block, site).run()


class JacobianTest:
    """Compares the Jacobian at a site with difference quotients of the values."""

    def __init__(self, source: Functions, block: Block, site: Site) -> None:
        self.source, self.block, self.site = source, block, site
        self.value = source.value(site.x)
        self.jacobian = source.jacobian(site.x)
        self.verdicts: list[Verdict] = []

    def run(self) -> list[Finding]:
        """Goes through the directions until one shows a fault."""
        for direction, agreement in self._directions():
            scales = np.maximum(
                np.linalg.norm(self.jacobian * direction, axis=1),
                DIFFERENCE_ROUND_OFF / TAYLOR_AGREEMENT * np.abs(self.value),
            )
            claimed = (self.jacobian @ direction)[:, None]
            found = taylor_test(self._quotient(direction), claimed, scales, agreement)
            self.verdicts = self.verdicts or found
            wrong = []
            for i, verdict in enumerate(found):
                # No change at all says little along the special directions, which are short.
                if verdict.outcome == "differs" or (
                    verdict.outcome == "flat" and agreement == TAYLOR_AGREEMENT
                ):
                    self.verdicts[i] = verdict
                    wrong += [i] * self._is_serious(i, direction)
                elif verdict.outcome == "agrees" and self.verdicts[i].outcome in (
                    "unclear",
                    "untested",
                ):
                    self.verdicts[i] = verdict
            if wrong:
                faults = self._faults(wrong, direction)
                return [faults.get(i) or self._finding(i) for i in range(self.value.size)]
        return [self._finding(i) for i in range(self.value.size)]

    def _directions(self) -> Iterator[tuple[Array, float]]:
        """Each with the agreement that is wanted along it."""
        site = self.site
        for number in range(USUAL_DIRECTIONS):
            yield site.direction(number), TAYLOR_AGREEMENT
        direction = site.direction(USUAL_DIRECTIONS)
        entries = np.abs(self.jacobian * direction)
        columns = (entries / np.maximum(entries.max(axis=1), np.finfo(float).tiny)[:, None]).max(0)
        smallest = max(columns[direction != 0].min(), SMALLEST_COLUMN)
        if smallest < SMALL_COLUMN:
            yield direction * smallest / np.maximum(columns, smallest), ROUGH_AGREEMENT
        # Inputs far below 1 may be small by nature, and not by chance.
        is_small = (site.x != 0) & (np.abs(site.x) < site.reach)
        if is_small.any() and any(
            v.outcome != "agrees" or v.error > TAYLOR_AGREEMENT for v in self.verdicts
        ):
            yield direction * np.where(is_small, np.abs(site.x), 1.0).clip(max=1), ROUGH_AGREEMENT

    def _quotient(self, direction: Array) -> Quotient:
        def quotient(step: float) -> Array:
            return (self.source.value(self.site.moved(step * direction)) - self.value)[
                :, None
            ] / step

        return quotient

    def _is_serious(self, output: int, direction: Array) -> bool:
        verdict = self.verdicts[output]
        if isinstance(self.source, CheckedSurrogate) and verdict.error < ADMITTED_ERROR:
            admitted = self.source.jacobian_error(self.site.x)[output] * np.linalg.norm(direction)
            if abs(verdict.measured[0] - self.jacobian[output] @ direction) <= 10 * admitted:
                return False
        return bool(verdict.error > SERIOUS_ERROR)

    def _finding(self, output: int) -> Finding:
        verdict, name = self.verdicts[output], self.block.output_names[output]
        if verdict.outcome == "agrees":
            message = f"Agrees with differences of the values to {verdict.error:.0e}."
            return Finding("jacobian", name, "passed", message)
        if verdict.outcome == "untested":
            message = "Not tested: the values fail at the points nearby. Are bounds missing?"
            return Finding("jacobian", name, "failed", message)
        if verdict.outcome == "unclear":
            message = (
                "Undecided: differences of the values settle at no step. The output is noisy, "
                "not smooth, or varies on a scale far from radius."
            )
        else:
            message = f"Inexact: off by {verdict.error:.0e} of its size, which may limit tol."
        return Finding("jacobian", name, "warning", message)

    def _faults(self, wrong: list[int], direction: Array) -> dict[int, Finding]:
        measured = np.array([self.verdicts[i].measured[0] for i in wrong])
        entries = self._search(wrong, direction, measured - self.jacobian[wrong] @ direction)
        square = self.jacobian.shape[0] == self.jacobian.shape[1] > 1
        transposed = square and _is_close(measured, (self.jacobian.T @ direction)[wrong])
        faults = {}
        for row, output in enumerate(wrong):
            found = {column: misses[row] for column, misses in entries.items() if misses[row]}
            sentences = [f"Off by {self.verdicts[output].error:.1e} of its size."]
            for column, miss in sorted(found.items()):
                given, name = self.jacobian[output, column], self.block.input_names[column]
                # Digits far below the entry's error are noise.
                digits = 5 - math.floor(math.log10(abs(miss)))
                sentences.append(
                    f"Entry [{output}, {column}], for input '{name}', is {given:.6g}, "
                    f"but differences give {round(given + miss, digits) + 0.0:.6g}."
                )
            if transposed:
                sentences.append("The transposed Jacobian fits: a row belongs to an output.")
            elif _is_close(measured[row], -self.jacobian[output] @ direction):
                sentences.append("The opposite sign fits.")
            names = tuple(self.block.input_names[column] for column in sorted(found))
            name = self.block.output_names[output]
            faults[output] = Finding("jacobian", name, "failed", " ".join(sentences), names)
        return faults

    def _search(self, wrong: list[int], direction: Array, total: Array) -> dict[int, Array]:
        """By bisection, some columns with the error of their entries in the ``wrong`` rows.

        The miss along one half of the inputs is measured, and the other half has the rest.
        """
        step = max((self.verdicts[i] for i in wrong), key=lambda verdict: verdict.error).step
        least = np.array([max(NAMED_SHARE, 8 * self.verdicts[i].doubt) for i in wrong])
        splits, entries = most_splits(direction.size), {}
        waiting: list[tuple[NDArray[np.intp], Array]] = [(np.flatnonzero(direction), total)]
        while waiting:
            columns, miss = waiting.pop()
            counts = np.abs(miss / total) > least
            if counts.any() and columns.size == 1:
                entries[int(columns[0])] = counts * miss / direction[columns[0]]
            elif counts.any() and splits > 0:
                splits -= 1
                first, second = np.array_split(columns, 2)
                part = np.where(np.isin(np.arange(direction.size), first), direction, 0.0)
                try:
                    measured = limit(self._quotient(part), step)[wrong, 0]
                except EvaluationError:
                    continue
                own = measured - self.jacobian[wrong] @ part
                halves = [(first, own), (second, miss - own)]
                waiting += sorted(halves, key=lambda half: np.abs(half[1] / total).max())
        return entries


def _is_close(measured: Array, guess: Array) -> bool:
    return bool(np.allclose(measured, guess, rtol=1e-3, atol=1e-6 * np.abs(guess).max()))
