"""What a surrogate builder receives and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pyomo_tunable.arrays import Array


@dataclass
class Surrogate:
    """A cheap model of a block's p outputs. Any object with these methods serves as well.

    Attributes:
        value: ``value(x)``, the outputs, shape (p,).
        jacobian: ``jacobian(x)``, shape (p, n). Without it, differences of ``value``.
        error: ``error(x)``, shape (p,). Bounds each output's error up to a constant that nobody
            needs to know. ``inf`` means "not trusted here". Without it, the block's true functions
            correct the model; if it has none, the model is taken to meet the request.
        hessian: ``hessian(x, weights)``, the weighted sum of the outputs' Hessians.
            Without it, quasi-Newton.
        jacobian_error: ``jacobian_error(x)``, shape (p,). Bounds the norm of the error in each
            row of the Jacobian. Without it, the Jacobian counts as exact where it was built.
        relevant_errors: For a model that is cheap to replace, and whose errors are estimates that
            mostly cancel in a step: three arrays of shape (p,), which stand for them at
            ``request.x``. They are the error in each output that can mislead a step, the same for
            each row of the Jacobian, and the amount by which the next model's output may differ.
    """

    value: Callable[[Array], Any]
    jacobian: Callable[[Array], Any] | None = None
    error: Callable[[Array], Any] | None = None
    hessian: Callable[[Array, Array], Any] | None = None
    jacobian_error: Callable[[Array], Any] | None = None
    relevant_errors: tuple[Array, Array, Array] | None = None


class TrueFunctions(Protocol):
    """A block's true functions: checked, cached, counted and checkpointed."""

    def value(self, x: Array) -> Array:
        """The outputs, shape (p,)."""

    def jacobian(self, x: Array) -> Array:
        """The dense Jacobian, shape (p, n); by finite differences if the block has none."""

    def hessian(self, x: Array, weights: Array) -> Any:
        """The weighted sum of the outputs' Hessians, if the block has a ``hessian``."""

    def knows(self, kind: str, x: Array) -> bool:
        """Whether the ``"value"`` or the ``"jacobian"`` at ``x`` is at hand without a run."""

    def check_time(self) -> None:
        """Ends the solve if its ``time_limit`` has passed. A long build should call it."""


@dataclass(frozen=True)
class Request:
    """The solver's order for a surrogate.

    Attributes:
        x: The block's inputs at the current iterate.
        tolerance: The error allowed in each output at ``x``.
        jacobian_tolerance: The error allowed in each row of the Jacobian at ``x``.
        refinements: 0 at a new iterate; 1, 2, ... when the last surrogate there fell short.
        trial: On a refinement, the Cauchy point at which it fell short (``x`` itself when it was
            too inaccurate there); else ``None``.
        previous: The last surrogate built in this solve, or ``None``.
        exact: The block's true functions, or ``None`` if it has no ``value``.
        lower: Lower bounds of the inputs.
        upper: Upper bounds of the inputs.
        weights: The derivative of the Lagrangian with respect to each output, which says how much
            each matters; ``None`` before the first model.
        sizes: The magnitudes that the solver takes the inputs to have.
    """

    x: Array
    tolerance: Array
    jacobian_tolerance: Array
    refinements: int = 0
    trial: Array | None = None
    previous: Any = None
    exact: TrueFunctions | None = None
    lower: Array | None = None
    upper: Array | None = None
    weights: Array | None = None
    sizes: Array | None = None
