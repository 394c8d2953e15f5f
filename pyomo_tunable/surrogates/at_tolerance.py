"""A simulator with an accuracy knob as its own surrogate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.shapes import Layout, as_array
from pyomo_tunable.surrogate import Request

# A looser run saves little and may be nonsense. Double precision does not give a tighter one.
LOOSEST, TIGHTEST = 1e-3, 1e-16
# A build tightens by no more than this, so that cheap levels take most of the solver's steps.
LARGEST_TURN = 1e-3
# Two runs at one tolerance can differ by the sum of their errors.
SCATTER = 2.0

Simulate = Callable[[Array, float], Any]


class AtTolerance:
    """Makes a surrogate of a simulator that runs faster at a looser tolerance.

    Args:
        simulate: ``simulate(x, tolerance)`` returns ``(value, jacobian, error)``. ``tolerance`` is
            one float. ``error``, one number or one for each output, is in proportion to the error
            of the value and of the Jacobian; the tolerance itself will often do.
    """

    def __init__(self, simulate: Simulate) -> None:
        if not callable(simulate):
            raise TypeError("AtTolerance takes a function simulate(x, tolerance).")
        self.simulate = simulate

    def __call__(self, request: Request) -> "Level":
        """The simulator at the loosest tolerance that meets the request, or on the way to it."""
        allowed = np.minimum(request.tolerance, request.jacobian_tolerance)
        first = float(np.clip(allowed.min(), TIGHTEST, LOOSEST))
        level: Level = request.previous or Level(self.simulate, first, request, None)
        # Where the error exceeds the tolerance, the knob has to be turned that much further.
        wanted = float((allowed / level.excess).min())
        tolerance = max(wanted, TIGHTEST, LARGEST_TURN * level.tolerance)
        if level.tolerance <= tolerance:
            return level
        return Level(self.simulate, tolerance, request, level)


class Run(NamedTuple):
    """What one call of ``simulate`` gave."""

    x: Array
    value: Array
    jacobian: Array
    error: Array


class Level:
    """The simulator at one tolerance. No point is run twice.

    ``understatement`` is the factor by which a tighter level has shown the simulator's estimates to
    be too small, for each output. ``excess`` is the error at the start per unit of tolerance.
    """

    def __init__(
        self, simulate: Simulate, tolerance: float, request: Request, looser: "Level | None"
    ) -> None:
        self.tolerance = tolerance
        self._simulate = simulate
        self._layout = request._layout or Layout.unnamed(request.tolerance.size, request.x.size)
        self._remember = request._remember or (lambda x, level, run: run())
        self._runs: dict[bytes, Run] = {}
        self._values: dict[bytes, Array] = {}
        self.understatement = self._measure_understatement(looser, request.x)
        self._values[request.x.tobytes()] = self._run(request.x).value
        error = self.error(request.x)
        self.excess = np.where(np.isfinite(error), np.maximum(error / tolerance, 1.0), 1.0)

    def value(self, x: Array) -> Array:
        """The outputs, or within their error what the Jacobians imply from the nearest run.

        An adaptive simulator's error jumps from point to point. Near a solution the jumps exceed
        the decrease that a line search looks for, long before the Jacobians stop being useful.
        """
        if x.tobytes() not in self._values:
            run, error = self._run(x), self.error(x)
            key = min(self._values, key=lambda key: np.abs(self._runs[key].x - x).max())
            near = self._runs[key]
            implied = self._values[key] + (near.jacobian + run.jacobian) @ (x - near.x) / 2
            fits = np.isfinite(error) & (np.abs(implied - run.value) <= SCATTER * error)
            self._values[x.tobytes()] = np.where(fits, implied, run.value)
        return self._values[x.tobytes()]

    def jacobian(self, x: Array) -> Array:
        """The outputs' Jacobian."""
        return self._run(x).jacobian

    def error(self, x: Array) -> Array:
        """The simulator's own estimate, which stands for the Jacobian's error too."""
        return self.understatement * self._run(x).error

    jacobian_error = error

    def _measure_understatement(self, looser: "Level | None", x: Array) -> Array:
        if looser is None:
            return np.ones(self._layout.shape[0])
        old, new = looser._runs.get(x.tobytes()), self._run(x)
        if old is None:
            return looser.understatement
        gap = np.maximum(np.abs(old.value - new.value), np.abs(old.jacobian - new.jacobian).max(1))
        claimed = old.error + new.error
        return np.maximum(1.0, gap / np.where(claimed > 0, claimed, np.inf))

    def _run(self, x: Array) -> Run:
        if x.tobytes() not in self._runs:
            arrays = self._remember(x, self.tolerance, lambda: self._checked(x))
            self._runs[x.tobytes()] = Run(x.copy(), **arrays)
        return self._runs[x.tobytes()]

    def _checked(self, x: Array) -> dict[str, Array]:
        returned, source = self._simulate(x.copy(), self.tolerance), "AtTolerance's simulate"
        if isinstance(returned, float):
            as_array(returned, (), source)  # a lone NaN says "no result"
        if not isinstance(returned, tuple | list) or len(returned) != 3:
            raise TypeError(
                f"{source} returned {returned!r:.60}; (value, jacobian, error) is wanted."
            )
        value, jacobian, error = returned
        return {
            "value": self._layout.value(value, f"{source}, as its value,"),
            "jacobian": self._layout.jacobian(jacobian, f"{source}, as its Jacobian,"),
            "error": self._layout.bound(error, f"{source}, as its error,"),
        }
