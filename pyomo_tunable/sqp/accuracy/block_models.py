"""What the tunable algorithm needs of one block's models, whoever makes them."""

from dataclasses import dataclass
from typing import Any, Protocol

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.blackbox import BlackBox


@dataclass(frozen=True)
class Tolerances:
    """The accuracy asked of the next model, and each output's weight."""

    tolerance: Array
    jacobian_tolerance: Array
    weights: Array | None = None

    def of(self, rows: slice) -> "Tolerances":
        """Those of some outputs."""
        weights = None if self.weights is None else self.weights[rows]
        return Tolerances(self.tolerance[rows], self.jacobian_tolerance[rows], weights)


class BlockModel(Protocol):
    """A source of a block's outputs around a center, with bounds on its errors.

    It ``is_anchored`` if its value and Jacobian at the center are as good as the true functions'.
    """

    box: BlackBox
    center_error: Array
    center_jacobian_error: Array
    is_anchored: bool

    def error_growth(self, x: Array) -> Array:
        """How much the error bound at ``x`` exceeds that at the center."""


class Modeller(Protocol):
    """Makes the sequence of one block's models."""

    def build(self, x: Array, wanted: Tolerances, refinements: int, trial: Array | None) -> Any:
        """A model at ``x``."""

    def succeed(self, old: Any, x: Array, growth: Array, wanted: Tolerances) -> Any:
        """The model that follows ``old`` at ``x``, where its error bounds grew by ``growth``."""

    def renewed(self, old: Any) -> Any:
        """``old`` with what was learned since; ``None`` if later models have spoilt it."""

    def anchored(self, old: Any, for_good: bool) -> Any:
        """``old`` matched to the true functions at its center; all later ones, ``for_good``."""
