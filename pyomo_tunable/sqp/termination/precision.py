"""Buys accuracy when the iteration needs it: central differences, then the level of the noise."""

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.sqp.iterate import Iterate, Stepper
from pyomo_tunable.sqp.optimality import violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.evidence import (
    is_gain_unresolved,
    is_stationary,
    is_violation_stationary,
)

# Forward differences guide steps down to this multiple of their own length.
FORWARD_RESOLUTION = 300
MAX_NOISE_MEASUREMENTS = 3


def simulated(point: Point) -> list[BlackBox]:
    """The true functions behind a point, whether it has their values or a surrogate's."""
    return [s.box for s in point.model.sources if s.box.block.value is not None]


def differenced(point: Point) -> list[BlackBox]:
    """The boxes whose Jacobians at ``point`` are finite differences."""
    return [box for box in point.model.boxes if box.block.jacobian is None]


def is_beyond_differences(iterate: Iterate, search: LineSearch) -> bool:
    """Whether the step is finer than the present finite differences can guide."""
    x, step, boxes = iterate.point.x, np.abs(search.step.direction), differenced(iterate.point)
    is_met = (violations(iterate.point) <= iterate.wanted_violations).all()
    is_estimated = bool(boxes) or iterate.point.model.has_estimates
    return (is_estimated and is_met and is_gain_unresolved(iterate, search)) or any(
        not box.differences.central
        and (
            step[box.block.inputs]
            <= FORWARD_RESOLUTION * box.differences.steps(x[box.block.inputs])
        ).all()
        for box in boxes
    )


def to_central_differences(point: Point) -> bool:
    """Moves the blocks that have forward differences to central ones. True if there were any."""
    fitted = [source.box for source in point.model.sources if source.is_estimate]
    return bool(sum(box.use_central_differences() for box in simulated(point) if box not in fitted))


def central_differences(iterate: Iterate) -> Point | None:
    """The first remedy: the same point with central differences, if it had forward ones."""
    return _again(iterate.point) if to_central_differences(iterate.point) else None


class NoiseMeasurement:
    """The remedy for a standstill that nothing else explains."""

    def __init__(self) -> None:
        self._measured_at: list[bytes] = []

    def __call__(
        self, stepper: Stepper, iterate: Iterate, search: LineSearch | None
    ) -> Point | None:
        """The same point with what is now known of the noise, or ``None`` if that is no news."""
        point, boxes = iterate.point, simulated(iterate.point)
        if is_violation_stationary(iterate, search, nearly=True):
            boxes = [box for box in boxes if box.block.jacobian is None]
        elif is_gain_unresolved(iterate, search) or is_stationary(iterate, search):
            # The noise that excuses the standstill may have been measured on larger outputs.
            boxes = [b for b in boxes if b.block.jacobian is None and b.resolution.measured.any()]
        if (
            (search is not None and search.is_cut)
            or point.x.tobytes() in self._measured_at
            or len(self._measured_at) >= MAX_NOISE_MEASUREMENTS
        ):
            return None
        self._measured_at.append(point.x.tobytes())
        news = sum(
            not is_stationary(iterate, search) and box.measure_noise(point.x[box.block.inputs])
            if box in differenced(point)
            else update_noise(box, point)
            for box in boxes
        )
        return _again(point) if news else None


def update_noise(box: BlackBox, point: Point) -> bool:
    """Measures the noise at ``point``, unless that is known. True if it is news."""
    value = box.value(x := point.x[box.block.inputs])
    return box.resolution.is_outdated(value) and box.differences.measure(
        box.values, x, value, box.resolution, spacing=0.0
    )


def _again(point: Point) -> Point:
    try:
        return point.model.differentiated_at(point.x)
    except EvaluationError as error:
        raise Stop(Status.EVALUATION_FAILED, str(error)) from error
