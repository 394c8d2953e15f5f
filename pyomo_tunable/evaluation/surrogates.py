"""Builds a block's surrogates and checks what they return."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.record import Record, build_key
from pyomo_tunable.surrogate import Request

REQUIRED_METHODS = ("value", "jacobian", "error")


class CheckedSurrogate:
    """A user's surrogate behind the same checks as the true functions."""

    def __init__(self, box: BlackBox, built: Any, origin: tuple[Array, Array]) -> None:
        missing = [name for name in REQUIRED_METHODS if not callable(getattr(built, name, None))]
        if missing:
            raise TypeError(
                f"{box.source('surrogate')} returned {built!r:.60}, which has no "
                f"{' or '.join(missing)}. Return a Surrogate, or an object with its methods."
            )
        self.box = box
        self.built = built
        self.origin = origin
        self.has_hessian = getattr(built, "hessian", None) is not None
        self._is_counted = not getattr(built, "_counts_itself", False)
        self._latest: dict[str, tuple[bytes, Array]] = {}

    def value(self, x: Array) -> Array:
        """The outputs at ``x``."""
        return self._ask("value", x, self.box.layout.value)

    def jacobian(self, x: Array) -> Array:
        """The Jacobian at ``x``."""
        return self._ask("jacobian", x, self.box.layout.jacobian)

    def hessian(self, x: Array, weights: Array) -> Any:
        """The weighted sum of the outputs' Hessians at ``x``."""
        label, account = "the surrogate's hessian", "surrogate_seconds"

        def checked() -> Any:
            returned = self.built.hessian(x.copy(), weights.copy())
            return self.box.layout.hessian(returned, self.box.source(label))

        hessian = self.box.call(label, account, checked, shared=False)
        hessian = self.box.guarded_operator(hessian, label, account)
        return hessian if hasattr(hessian, "matvec") else self.box.ledger.from_root(hessian)

    def error(self, x: Array) -> Array:
        """The bound on each output's error at ``x``; infinite where it cannot be had."""
        return self._bound("error", x)

    def jacobian_error(self, x: Array) -> Array:
        """The bound on the error in each row of the Jacobian at ``x``."""
        if getattr(self.built, "jacobian_error", None) is None:
            return np.zeros(self.box.shape[0])
        return self._bound("jacobian_error", x)

    def _bound(self, method: str, x: Array) -> Array:
        try:
            return self._ask(method, x, self.box.layout.bound)
        except EvaluationError:
            return np.full(self.box.shape[0], np.inf)

    def _ask(self, method: str, x: Array, read: Callable[[Any, str], Array]) -> Array:
        if self._latest.get(method, (None,))[0] != x.tobytes():
            label = f"the surrogate's {method}"
            self.box.ledger.check_time()
            self.box.ledger.costs.surrogate_calls += method == "value" and self._is_counted
            answer = self.box.call(
                label,
                "surrogate_seconds",
                lambda: read(getattr(self.built, method)(x.copy()), self.box.source(label)),
            )
            self._latest[method] = (x.tobytes(), answer)
        return self._latest[method][1].copy()


def request_for(box: BlackBox, x: Array) -> Request:
    """What every request to a block's builder holds."""

    def count() -> None:
        box.ledger.check_time()
        box.ledger.costs.surrogate_calls += 1

    return Request(
        x=x.copy(),
        tolerance=np.zeros(box.shape[0]),
        jacobian_tolerance=np.zeros(box.shape[0]),
        exact=None if box.block.value is None else box,
        lower=box.lower.copy(),
        upper=box.upper.copy(),
        _remember=partial(_remember, box),
        _layout=box.layout,
        _sizes=box.sizes,
        _count=count,
    )


def build_surrogate(
    box: BlackBox,
    x: Array,
    tolerance: Array,
    jacobian_tolerance: Array,
    previous: CheckedSurrogate | None = None,
    refinements: int = 0,
    trial: Array | None = None,
    weights: Array | None = None,
    builder: Any = None,
) -> CheckedSurrogate:
    """Calls a builder, by default the block's, or restores what it built in an earlier run."""
    builder = builder or box.block.surrogate
    request = dataclasses.replace(
        request_for(box, x),
        tolerance=tolerance.copy(),
        jacobian_tolerance=jacobian_tolerance.copy(),
        refinements=refinements,
        trial=None if trial is None else trial.copy(),
        previous=None if previous is None else previous.built,
        weights=None if weights is None else weights.copy(),
    )
    key = build_key(refinements, None if previous is None else previous.origin)
    has_state = hasattr(builder, "save") and hasattr(builder, "restore")
    if has_state and box.memory.is_stored("surrogate", x, key):
        box.ledger.costs.surrogate_builds += 1
        stored = box.memory.restore("surrogate", x, key)
        box.catch_up(stored)
        state = stored.arrays
        built = box.call("restore", "build_seconds", lambda: builder.restore(state, request), False)
        return CheckedSurrogate(box, built, (x.copy(), key))

    if has_state and box.memory.has_restored and box.lacks("value", x):
        box.before_paying("value")
    box.ledger.check_time()
    # The package's own builders do nothing expensive but through the box.
    is_opaque, spent = (
        not type(builder).__module__.startswith("pyomo_tunable.")
        and builder is box.block.surrogate,
        box.ledger.spent,
    )
    if is_opaque and (box.block.value is None or box.lacks("value", x)):
        box.ledger.require_budget()
    box.ledger.costs.surrogate_builds += builder is box.block.surrogate
    built = box.call("surrogate", "build_seconds", lambda: builder(request), shared=False)
    if is_opaque and box.ledger.spent == spent and not box.knows("value", x):
        box.ledger.charge()
    if isinstance(built, float) and not np.isfinite(built):
        raise EvaluationError(f"{box.source('surrogate')} returned NaN or inf.")
    surrogate = CheckedSurrogate(box, built, (x.copy(), key))
    if has_state and box.ledger.settings.checkpoint is not None:
        state = box.call("save", "build_seconds", lambda: builder.save(built), shared=False)
        box.memory.write(Record(box.block.name, "surrogate", x, key, state))
    return surrogate


def _remember(
    box: BlackBox, x: Array, level: float, run: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """``run()``, an expensive call that a surrogate makes at ``x``, by way of the checkpoint."""
    key = np.array([float(level)])
    if box.memory.is_stored("call", x, key):
        record = box.memory.restore("call", x, key)
    else:
        box.ledger.require_budget()
        box.ledger.charge()
        try:
            arrays, failure = box.call("the surrogate", "surrogate_seconds", run), None
        except EvaluationError as error:
            arrays, failure = {}, str(error)
        record = Record(box.block.name, "call", x.copy(), key, arrays, failure)
        box.memory.write(record)
    if record.failure is not None:
        raise EvaluationError(record.failure)
    return record.arrays
