"""What the tunable algorithm needs of one block's models, whoever makes them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox


@dataclass(frozen=True)
class Tolerances:
    """The accuracy asked of the next model, for each output.

    Attributes:
        tolerance: The error allowed in its value.
        jacobian_tolerance: The error allowed in its row of the Jacobian.
        weights: The Lagrangian's derivative with respect to it.
        final: The error that it may have at the answer.
    """

    tolerance: Array
    jacobian_tolerance: Array
    weights: Array | None = None
    final: Array | None = None

    def of(self, rows: slice) -> "Tolerances":
        """Those of some outputs."""
        given = {name: array[rows] for name, array in vars(self).items() if array is not None}
        return Tolerances(**given)


class BlockModel:
    """A source of a block's outputs around a center, with estimates of its errors there.

    Attributes:
        box: The simulator that gave its value at the center.
        rung: That simulator's place on the block's ladder.
        is_anchored: Whether its value and Jacobian at the center are as good as the truth's.
        can_anchor: Whether a better simulator has yet to confirm it.
        center_error: The error in each output that may change along a step.
        bias: The error that is the same at both ends of a step, and so cancels in its decrease.
        slope_bias: The same for each output's change over one size of the inputs.
        jitter: The further error by which two of these models may differ.
        center_jacobian_error: The error in each row of the Jacobian.
        is_spent: Whether further calls would cost more than they are likely to save, once the inner
            iteration has left this share of the residual.
    """

    # Whether a model at the next iterate costs more than the true functions' verdict on that point.
    is_dear = False
    is_estimate = False
    # The curvature that was learned from steps and added to it, if any.
    added: Any = None
    # Its first trust region, in sizes of the inputs; infinite if ``error_growth`` bounds the steps.
    first_reach = 1.0

    def __init__(self, box: BlackBox, center: Array, center_value: Array) -> None:
        self.box, self.center, self.center_value = box, center, center_value
        self.rung, self.is_anchored, self.can_anchor = 0, True, False
        none = np.zeros(box.shape[0])
        self.center_error = self.center_jacobian_error = self.jitter = none
        self.bias = self.slope_bias = none
        self.is_spent: Callable[[float], bool] = lambda left: False

    @property
    def has_hessian(self) -> bool:
        """Whether ``hessian`` can be called."""
        raise NotImplementedError

    def value(self, x: Array) -> Array:
        """The outputs."""
        raise NotImplementedError

    def jacobian(self, x: Array) -> Array:
        """Their Jacobian."""
        raise NotImplementedError

    def compact_jacobian(self, x: Array) -> Array:
        """The same, as a model has no sparse one."""
        return self.jacobian(x)

    def hessian(self, x: Array, weights: Array) -> Any:
        """The weighted sum of their Hessians, if the model ``has_hessian``."""
        raise NotImplementedError

    def noise(self, value: Array) -> Array:
        """The noise known to be in these outputs."""
        return self.box.noise(value)

    def error_growth(self, x: Array) -> Array:
        """How much the error at ``x`` exceeds that at the center."""
        return np.zeros(self.box.shape[0])

    def input_sizes(self) -> Array:
        """For each output, the size of the inputs that scales its gradient's error.

        An error is taken to be spread over the inputs as the gradient is, whatever their units.
        """
        return np.full(self.box.shape[0], self.box.sizes.max())
