"""Tests a tape's gradient against the values that a solve asks for anyway."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from firedrake_models.problem import Array
from firedrake_models.taped.replay import TapedModel
from pyomo_tunable import EvaluationError

NOISE = 1e-7
"""A change of an output by less than this share tells nothing."""

MISS = 0.05
"""The share by which a slope may be off."""

STRIKES, MAX_DIFFERENCES = 2, 2
"""So many runs in a row that do not fit lead to a central difference, so many times at most."""

DIFFERENCE_STEP = 1e-3
"""Its length, as a share of the step that raised the doubt."""


class SlopeCheck:
    """A model's ``value`` and ``jacobian``, watched.

    Along a step, an output changes by its slope somewhere on the way, and so by about what lies
    between the slopes at the ends. Where it does not, or goes the other way and the step is given
    up, a central difference decides. A wrong slope of ours hands the tape to pyadjoint.
    """

    def __init__(self, model: TapedModel, names: list[str]) -> None:
        self._model, self._names = model, names
        self._last: tuple[Array, Array, Array] | None = None
        self._tried: tuple[Array, Array] | None = None
        self._strikes = self._probes = 0

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,)."""
        if self._last is not None and self._tried is not None:  # that point has been rejected
            centre, before, slopes = self._last
            step, seen = self._tried[0] - centre, self._tried[1] - before
            expected = slopes @ step
            # Curvature explains a miss that falls with the square of the step, or faster.
            self._judge(step, (seen * expected < 0) & (np.abs(seen) < 2 * np.abs(expected)), seen)
        self._tried = None
        values = self._model.value(x)
        self._tried = x.copy(), values
        return values

    def jacobian(self, x: Array) -> Array:
        """Their derivatives, of shape (p, n)."""
        jacobian, tried, self._tried = self._model.jacobian(x), self._tried, None
        if tried is None or not np.array_equal(tried[0], x):
            return jacobian
        last, self._last = self._last, (*tried, jacobian)
        if last is not None:
            step, seen = x - last[0], tried[1] - last[1]
            first, second = last[2] @ step, jacobian @ step
            allowed = np.abs(second - first) / 4 + MISS * np.abs(seen)
            self._judge(step, np.abs(seen - (first + second) / 2) > allowed, seen)
        return self._last[2]

    def _judge(self, step: Array, is_odd: Any, seen: Array) -> None:
        assert self._last is not None
        is_odd = is_odd & (np.abs(seen) > NOISE / DIFFERENCE_STEP * np.abs(self._last[1]))
        self._strikes = self._strikes + 1 if is_odd.any() else 0
        if self._strikes >= STRIKES and self._probes < MAX_DIFFERENCES:
            self._strikes, self._probes = 0, self._probes + 1
            with suppress(EvaluationError):
                self._probe(DIFFERENCE_STEP * step, is_odd)

    def _probe(self, step: Array, is_odd: Any) -> None:
        assert self._last is not None
        model, (x, values, jacobian) = self._model, self._last
        ahead, behind = model.value(x + step) - values, values - model.value(x - step)
        seen, allowed = (ahead + behind) / 2, np.abs(ahead - behind)

        def wrong(slopes: Array) -> Any:
            return is_odd & (np.abs(slopes @ step - seen) > allowed + MISS * np.abs(seen))

        if not wrong(jacobian).any():
            return
        self._probes, name = MAX_DIFFERENCES, self._names[np.argmax(wrong(jacobian))]
        for run in model.taped_runs:
            run.kept.has_adjoints = False
        model.forget()
        if not wrong(theirs := model.jacobian(x)).any():
            self._last = x, values, theirs
            warnings.warn(
                f"The gradient of {name!r} is left to pyadjoint from here on.", stacklevel=2
            )
            return
        for run in model.taped_runs:
            run.kept.has_adjoints = True
        model.forget()
        warnings.warn(
            f"The tape's gradient of {name!r} does not fit its values, so an optimum cannot be "
            "trusted. Likely causes: a jump in a conditional, a solve that does not converge, or a "
            "block whose adjoint is wrong. pyadjoint's taylor_test shows it too.",
            stacklevel=2,
        )
