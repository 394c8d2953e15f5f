"""Builds a block's surrogates and checks what they return."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.resolution import Resolution
from pyomo_tunable.evaluation.rungs import Rungs
from pyomo_tunable.record import Record, build_key
from pyomo_tunable.surrogate import Request

# The tolerance of a first request, whose answer is what tells the outputs' sizes. A builder may
# raise on it, as for a mesh without a cell. A bug shows again at the next.
ANY_ERROR = 1e30


class CheckedSurrogate:
    """A user's surrogate behind the same checks as the true functions."""

    def __init__(
        self, box: BlackBox, built: Any, request: Request, origin: tuple[Array, Array]
    ) -> None:
        def has(method: str) -> bool:
            return callable(getattr(built, method, None))

        if not has("value"):
            raise TypeError(
                f"{box.source('surrogate')} returned {built!r:.60}, which has no value. "
                "Return a Surrogate, or an object with its methods."
            )
        self.box = box
        self.built = built
        self.origin = origin
        self.has_jacobian, self.has_hessian = has("jacobian"), has("hessian")
        self.has_error, self.has_jacobian_error = has("error"), has("jacobian_error")
        self.relevant_errors = None
        if (relevant := getattr(built, "relevant_errors", None)) is not None:
            source = box.source("the surrogate's relevant_errors")
            self.relevant_errors = [box.layout.bound(errors, source) for errors in relevant]
        self._tolerance = request.tolerance * (box.block.value is None)
        self._calls = Rungs.of(box).builder_calls
        self._latest: dict[str, tuple[bytes, Array]] = {}

    def value(self, x: Array) -> Array:
        """The outputs at ``x``."""
        return self._ask("value", x, self.box.layout.value)

    def values(self, points: Sequence[Array]) -> list[Array | None]:
        """The outputs at several points; ``None`` where they fail."""
        found: list[Array | None] = [None] * len(points)
        for place, x in enumerate(points):
            with suppress(EvaluationError):
                found[place] = self.value(x)
        return found

    def jacobian(self, x: Array) -> Array:
        """The Jacobian at ``x``, the surrogate's own or by central differences."""
        if self.has_jacobian:
            return self._ask("jacobian", x, self.box.layout.jacobian)
        box = self.box
        differences = Differences(
            box.lower, box.upper, box.sizes, box.ledger.settings.difference_step
        )
        differences.central = True
        return differences.jacobian(self.values, x, self.value(x), Resolution(box.shape[0]))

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
        return self._bound("error", x) if self.has_error else self._tolerance.copy()

    def jacobian_error(self, x: Array) -> Array:
        """The bound on the error in each row of the Jacobian at ``x``."""
        if not self.has_jacobian_error:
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
            self.box.ledger.costs.surrogate_calls += method == "value"
            self._calls[1] += method == "value"
            answer = self.box.call(
                label,
                "surrogate_seconds",
                lambda: read(getattr(self.built, method)(x.copy()), self.box.source(label)),
            )
            self._latest[method] = (x.tobytes(), answer)
        return self._latest[method][1].copy()


def build_surrogate(
    box: BlackBox,
    x: Array,
    tolerance: Array,
    jacobian_tolerance: Array,
    previous: CheckedSurrogate | None = None,
    refinements: int = 0,
    trial: Array | None = None,
    weights: Array | None = None,
) -> CheckedSurrogate:
    """Calls the block's builder, or restores what it built in an earlier run."""
    builder: Any = box.block.surrogate
    request = Request(
        x=x.copy(),
        exact=None if box.block.value is None else box,
        lower=box.lower.copy(),
        upper=box.upper.copy(),
        sizes=box.sizes.copy(),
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
        return CheckedSurrogate(box, built, request, (x.copy(), key))

    if has_state and box.memory.has_restored and box.lacks("value", x):
        box.before_paying("value")
    box.ledger.check_time()
    spent = box.ledger.spent
    if box.block.value is None or box.lacks("value", x):
        box.ledger.require_budget()
    box.ledger.costs.surrogate_builds += 1
    Rungs.of(box).builder_calls[0] += 1
    built = box.call("surrogate", "build_seconds", lambda: builder(request), shared=False)
    if box.ledger.spent == spent and not box.knows("value", x):
        box.ledger.charge()
    if isinstance(built, float) and not np.isfinite(built):
        raise EvaluationError(f"{box.source('surrogate')} returned NaN or inf.")
    surrogate = CheckedSurrogate(box, built, request, (x.copy(), key))
    if has_state and box.ledger.settings.checkpoint is not None:
        state = box.call("save", "build_seconds", lambda: builder.save(built), shared=False)
        box.memory.write(Record(box.block.name, "surrogate", x, key, state))
    return surrogate


def sure_size(sizes: Array, errors: Array) -> Array:
    """What a build at ``ANY_ERROR`` shows of these magnitudes; 0 where that may be all error."""
    return np.where(np.maximum(sizes, errors) < ANY_ERROR**0.5, np.maximum(sizes - errors, 0), 0.0)
