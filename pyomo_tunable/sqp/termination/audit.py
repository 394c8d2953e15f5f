"""Tests a block's ``jacobian`` against its values: those of the runs already made come first."""

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.resolution import CLEAR, REMNANT
from pyomo_tunable.sqp.termination.findings import Findings
from pyomo_tunable.sqp.termination.trials import Surroundings

# The latest runs within this distance are compared with the tangent.
RECENT_RUNS, TANGENT_REACH = 20, 0.05
# A slope is suspect if it is off by this share of its output's size.
SUSPECT_SLOPE_ERROR = 1e-3
# Where no second Jacobian tells, curvature may be this multiple of the output's size.
CURVATURE = 10.0
# The length of the central differences that test a suspicion, and how well their sides must agree.
DIFFERENCE, SIDES_AGREEMENT = 1e-4, 0.1


def audit(around: Surroundings, findings: Findings) -> None:
    """Names a wrong entry, or a kink, where the runs near the iterate contradict a Jacobian."""
    point = around.point
    for box, rows in zip(around.truth.sources, point.model.rows, strict=True):
        if not (isinstance(box, BlackBox) and box.block.jacobian is not None):
            continue
        x, sizes = point.x[box.block.inputs], around.sizes[box.block.inputs]
        if box.knows("jacobian", x) and box.knows("value", x):
            tangent = _Tangent(box, x, sizes, around.iterate.scales.outputs[rows])
            if (suspicion := tangent.suspicion()) is not None:
                output, direction = suspicion
                error, is_kink = tangent.error(output, direction)
                if is_kink:
                    findings.kink = rows.start + output
                elif error:
                    findings.wrong_entry = tangent.wrong_entry(output, direction, error)


class _Tangent:
    """A block's value and Jacobian at ``x``. Steps are in ``sizes``."""

    def __init__(self, box: BlackBox, x: Array, sizes: Array, output_sizes: Array) -> None:
        self._box, self._x, self._sizes = box, x, sizes
        self._value, self._jacobian = box.value(x), box.compact_jacobian(x)
        self._output_sizes = output_sizes
        for run in box.memory.runs()[-RECENT_RUNS:]:
            if TANGENT_REACH < largest((run.x - x) / sizes) <= 1:
                change = np.abs(run.arrays["result"] - self._value)
                self._output_sizes = np.maximum(self._output_sizes, change)
        self._noise = CLEAR * box.noise(self._value) + 1e-11 * np.abs(self._value)
        self._noise += REMNANT * box.resolution.is_round_off

    def suspicion(self) -> tuple[int, Array] | None:
        """The output and the direction in which a run misses the tangent beyond all excuse."""
        worst, found = 0.0, None
        for run in self._box.memory.runs()[-RECENT_RUNS:]:
            step = run.x - self._x
            if not 0 < (distance := largest(step / self._sizes)) <= TANGENT_REACH:
                continue
            change = self._jacobian @ step
            bend = CURVATURE * self._output_sizes * distance**2
            if self._box.knows("jacobian", run.x):
                bend = np.abs(self._box.compact_jacobian(run.x) @ step - change)
            excuse = (
                bend + self._noise + SUSPECT_SLOPE_ERROR * distance * self._output_sizes + 1e-300
            )
            ratios = np.abs(run.arrays["result"] - self._value - change) / excuse
            if ratios.max() > 1 and distance > worst:
                worst, found = distance, (int(ratios.argmax()), step / self._sizes / distance)
        return found

    def error(self, output: int, direction: Array) -> tuple[float, bool]:
        """What the slope in a direction is off by, if two runs agree on that; and if it jumps."""
        box, move = self._box, DIFFERENCE * direction * self._sizes
        fits = [
            ((box.lower <= x) & (x <= box.upper)).all() for x in (self._x + move, self._x - move)
        ]
        multiples = (1.0, -1.0) if all(fits) else (1.0, 0.3)
        runs = box.values([np.clip(self._x + t * move, box.lower, box.upper) for t in multiples])
        if len(found := [y for y in runs if y is not None]) < 2:
            return 0.0, False
        slope = (self._jacobian @ move)[output]
        misses = [
            (y - self._value)[output] / t - slope for y, t in zip(found, multiples, strict=True)
        ]
        low, high = sorted(misses, key=abs)
        least = SUSPECT_SLOPE_ERROR * DIFFERENCE * self._output_sizes[output] + self._noise[output]
        if abs(high) <= least:
            return 0.0, False
        is_wrong = abs(high - low) <= SIDES_AGREEMENT * abs(high)
        return is_wrong * (high + low) / (2 * DIFFERENCE), abs(low) <= SIDES_AGREEMENT**2 * abs(
            high
        )

    def wrong_entry(self, output: int, direction: Array, error: float) -> str:
        """Finds the input that has most of the ``error`` by bisection, and says so."""
        inputs = np.flatnonzero(direction)
        while inputs.size > 1:
            half = np.isin(np.arange(direction.size), inputs[: inputs.size // 2])
            part = self.error(output, direction * half)[0]
            is_there = abs(part) >= abs(error - part)
            inputs, error = inputs[half[inputs] == is_there], part if is_there else error - part
        i, block = int(inputs[0]), self._box.block
        axis = np.sign(direction) * (np.arange(direction.size) == i)
        if not (error := self.error(output, axis)[0]):
            return ""
        given = (self._jacobian @ np.abs(axis))[output]
        return (
            f"Block '{block.name}': jacobian gives {given:.3g} for the slope of "
            f"'{block.output_names[output]}' in '{block.input_names[i]}', and the values give "
            f"{given + error * axis[i] / self._sizes[i]:.3g}. check_block tests all entries."
        )
