"""A simulator with an accuracy knob."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.parts import read
from pyomo_tunable.evaluation.shapes import Layout
from pyomo_tunable.fidelities import Fidelities, Part, Rung
from pyomo_tunable.surrogate import Request, Surrogate
from pyomo_tunable.surrogates.arguments import numbers, require_functions

# Two to a power of ten, down to what double precision gives.
TOLERANCES = [float(f"{10 ** (-step / 2):.0e}") for step in range(2, 33)]
# At a looser tolerance, a stiff integrator may break down.
SAFE = 1e-3
RETURNS = ("value", "jacobian", "error")


class AtTolerance(Fidelities):
    """A simulator that runs faster at a looser tolerance.

    Args:
        simulate: ``simulate(x, tolerance)`` returns ``(value, jacobian, error)``. ``tolerance`` is
            one float, and ``jacobian`` may be ``None``. ``error``, one number or one for each
            output, is in proportion to the value's error; the tolerance itself will often do.
        cost: ``cost(tolerance)``, that of a run, in any one unit. Without it, the runs are timed.
    """

    is_rough = True

    def __init__(
        self,
        simulate: Callable[[Array, float], Any],
        cost: Callable[[float], float] | None = None,
    ) -> None:
        usage = "a function simulate(x, tolerance) and, if any, a function cost(tolerance)"
        require_functions("AtTolerance", usage, simulate, cost)
        self.simulate = simulate
        self.rungs = []
        for tolerance in TOLERANCES:
            price = np.nan
            if cost is not None:
                price = float(numbers("AtTolerance", f"cost({tolerance:g})", cost(tolerance), ()))
            parts = dict.fromkeys(RETURNS, [self._part(tolerance)])
            self.rungs.append(Rung(f"tolerance {tolerance:g}", parts, price, tolerance))

    def __call__(self, request: Request) -> Surrogate:
        """For a builder that wraps this one: the simulator at the tolerance requested."""
        layout = Layout.unnamed(request.tolerance.size, request.x.size)
        allowed = np.minimum(request.tolerance, request.jacobian_tolerance)

        @cache
        def run(point: bytes, tolerance: float) -> dict[str, Array]:
            part = self._part(tolerance)
            return read(part, part(np.frombuffer(point).copy()), layout)

        tolerance = float(np.clip(allowed.min(), TOLERANCES[-1], SAFE))
        excess = (run(request.x.tobytes(), tolerance)["error"] / allowed).max()
        tolerance = max(tolerance / max(excess, 1.0), TOLERANCES[-1])

        def answer(name: str) -> Callable[[Array], Array]:
            return lambda x: run(np.asarray(x, float).tobytes(), tolerance)[name]

        has_jacobian = "jacobian" in run(request.x.tobytes(), tolerance)
        error, jacobian = answer("error"), answer("jacobian") if has_jacobian else None
        return Surrogate(answer("value"), jacobian, error, jacobian_error=error)

    def _part(self, tolerance: float) -> Part:
        label = "AtTolerance's simulate"
        return Part(
            label, self.simulate, (tolerance,), (tolerance,), RETURNS, True, tolerance > SAFE
        )
