"""A cheaper simulator of the same outputs."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.resolution import Resolution
from pyomo_tunable.evaluation.shapes import Layout
from pyomo_tunable.fidelities import Fidelities, Part, Rung
from pyomo_tunable.settings import Settings
from pyomo_tunable.surrogate import Request, Surrogate
from pyomo_tunable.surrogates.arguments import numbers, require_functions


class LowFidelity(Fidelities):
    """A cheaper simulator with the same inputs and outputs. The block needs its true ``value``.

    Args:
        value: ``value(x)``, the cheap simulator's outputs.
        jacobian: ``jacobian(x)``, their Jacobian, if it has one.
        cost: That of one call, as a share of the true one's. Without it, the calls are timed.
    """

    true_cost = 1.0

    def __init__(
        self,
        value: Callable[[Array], Any],
        jacobian: Callable[[Array], Any] | None = None,
        cost: float | None = None,
    ) -> None:
        usage = "the functions value(x) and, if any, jacobian(x)"
        require_functions("LowFidelity", usage, value, jacobian)
        self.value = value
        self.jacobian = jacobian
        parts = {
            kind: [Part(f"LowFidelity's {kind}", function, (), (number, -1.0), (kind,))]
            for number, (kind, function) in enumerate((("value", value), ("jacobian", jacobian)))
            if function is not None
        }
        price = np.nan if cost is None else float(numbers("LowFidelity", "cost", cost, ()))
        self.rungs = [Rung("the cheap simulator", parts, price)]

    def truth(self) -> NoReturn:
        raise ValueError("LowFidelity corrects towards the true outputs: give the block a value.")

    def __call__(self, request: Request) -> Surrogate:
        """For a builder that wraps this one: the cheap simulator under the true tangent."""
        if request.exact is None:
            self.truth()
        center, exact = request.x, request.exact
        layout = Layout.unnamed(request.tolerance.size, center.size)
        sizes, free = (
            np.ones(center.size) if request.sizes is None else request.sizes,
            np.full(center.size, np.inf),
        )
        lower = -free if request.lower is None else request.lower
        upper = free if request.upper is None else request.upper
        differences = Differences(lower, upper, sizes, Settings.difference_step)
        differences.central = True

        def value(x: Array) -> Array:
            return layout.value(self.value(x.copy()), "LowFidelity's value")

        def jacobian(x: Array) -> Array:
            if self.jacobian is not None:
                return layout.jacobian(self.jacobian(x.copy()), "LowFidelity's jacobian")
            noise = Resolution(layout.shape[0])
            return differences.jacobian(lambda xs: [*map(value, xs)], x, value(x), noise)

        offset, tilt = (
            exact.value(center) - value(center),
            exact.jacobian(center) - jacobian(center),
        )
        bending = np.linalg.norm(exact.jacobian(center) * sizes, axis=1)
        if (step := center - getattr(request.previous, "center", center)).any():
            miss = (exact.jacobian(center) - request.previous.jacobian(center)) * sizes
            bending = np.linalg.norm(miss, axis=1) / np.linalg.norm(step / sizes)
        surrogate: Any = Surrogate(
            lambda x: value(x) + offset + tilt @ (x - center),
            lambda x: jacobian(x) + tilt,
            lambda x: bending * np.sum(((x - center) / sizes) ** 2),
        )
        surrogate.center = center
        return surrogate
