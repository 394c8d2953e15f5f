"""Matches finite differences and the line search to the accuracy of the simulations."""

from typing import Any

import numpy as np

from pyomo_tunable.arrays import largest
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.model import Point
from pyomo_tunable.result import Status, Stop
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.iterate import Iterate

# Forward differences guide steps down to this multiple of their own length.
FORWARD_RESOLUTION = 300
# The error of a central difference may exceed tol by this factor before it casts doubt.
DIFFERENCE_SLACK = 100
MAX_NOISE_MEASUREMENTS = 3


class Precision:
    """Buys accuracy only when the iteration needs it: central differences, then the noise level."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._measured_at: list[bytes] = []

    def is_too_coarse(self, point: Point, step_length: float) -> bool:
        """Whether a step this short is below what forward differences resolve."""
        return any(
            box.block.jacobian is None
            and not box.differences.central
            and step_length < FORWARD_RESOLUTION * box.differences.step
            for box in point.model.boxes
        )

    def improve(self, iterate: Iterate) -> Point | None:
        """The same point evaluated more carefully, or ``None`` if there is no way or no need."""
        point, boxes = iterate.point, iterate.point.model.boxes
        changed = [box.use_central_differences() for box in boxes]
        if not any(changed):
            if iterate.settled:
                boxes = [
                    box for box in boxes if box.block.jacobian is None and not box.noise_is_measured
                ]
            elif (
                point.x.tobytes() in self._measured_at
                or len(self._measured_at) >= MAX_NOISE_MEASUREMENTS
            ):
                return None
            else:
                self._measured_at.append(point.x.tobytes())
            changed = [box.measure_noise(point.x[box.block.inputs]) for box in boxes]
        if not any(changed):
            return None
        try:
            return point.model.differentiated_at(point.x)
        except EvaluationError as error:
            raise Stop(Status.EVALUATION_FAILED, str(error)) from error

    def require_resolved(self, iterate: Iterate) -> None:
        """Stops the solve if differences of noisy values passed the test only by chance."""
        point = iterate.point
        weights = np.abs(point.output_weights(1.0, iterate.multipliers))
        allowed = (
            DIFFERENCE_SLACK * self.settings.tol * max(1.0, largest(point.derivatives.gradient))
        )
        for box, rows in zip(point.model.sources, point.model.rows, strict=True):
            if isinstance(box, BlackBox) and box.is_noisy and box.block.jacobian is None:
                steps = box.differences.steps(point.x[box.block.inputs])
                if weights[rows] @ box.noise > allowed * steps[steps > 0].min(initial=np.inf):
                    self.blame_noise(iterate)

    def blame_noise(self, iterate: Iterate) -> None:
        """Stops the solve with the name of the noisy output that matters most, if there is one."""
        point, model = iterate.point, iterate.point.model
        sources: list[Any] = model.sources
        weights = np.abs(point.output_weights(1.0, iterate.multipliers))
        weights += 1e-3 * abs(point.derivatives.constraints_by_output).sum(axis=0)
        suspects = [
            (weight * noise, f"Output '{name}' of block '{block.name}' has noise of {noise:.0e}.")
            for block, source, rows in zip(model.problem.blocks, sources, model.rows, strict=True)
            if source.is_noisy
            for name, noise, weight in zip(
                block.output_names, source.noise, weights[rows], strict=True
            )
            if weight * noise > 0
        ]
        # Noise hides what lies within about its cube root, through finite differences, and no more.
        lag = max(iterate.relative_residual, iterate.linear.violation)
        if suspects and max(suspects)[0] > (min(lag, 1.0) / DIFFERENCE_SLACK) ** 3 / 10:
            raise Stop(Status.NOISY, max(suspects)[1])
