"""How a simulator with several fidelities is declared: a list of rungs, the cheapest first."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError


@dataclass(frozen=True, eq=False)
class Part:
    """One call of a user's function: ``function(x, *arguments)``.

    Attributes:
        label: How messages name it.
        key: What tells it from the block's other calls at one point, in a checkpoint too.
        returns: What it gives: ``"value"``, ``"jacobian"`` or ``"error"``, or a tuple of them.
        is_limited: Whether ``max_evaluations`` counts it.
        is_tentative: Whether the simulator may break at so low a fidelity. Any exception then
            means a failed run; a bug shows at a higher one.
    """

    label: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    key: tuple[float, ...]
    returns: tuple[str, ...]
    is_limited: bool = False
    is_tentative: bool = False

    def __call__(self, x: Array) -> Any:
        return self.function(x, *self.arguments)

    @property
    def wrapped_callbacks(self) -> tuple[Callable[..., Any]]:
        """The user's code, whose changes a checkpoint warns of."""
        return (self.function,)


@dataclass(frozen=True, eq=False)
class Rung:
    """The simulator at one fidelity. A run is the weighted sum of some calls.

    Attributes:
        name: How messages name it.
        parts: The calls that give a ``"value"``, a ``"jacobian"`` and an ``"error"``, if any do.
        cost: That of a run, in the declaration's unit; NaN if it is to be measured.
        accuracy: Its error, up to a factor that all rungs share; NaN if nothing tells.
        weights: The share of each call in the sum.
        variances: If the calls are a sample, what each one's squared deviation adds to the
            variance of the sum.
    """

    name: str
    parts: Mapping[str, Sequence[Part]]
    cost: float = np.nan
    accuracy: float = np.nan
    weights: Sequence[float] | Array = (1.0,)
    variances: Array | None = None


class Fidelities:
    """A ``surrogate=`` argument that lists its rungs, where a builder makes models to order.

    Attributes:
        rungs: From the cheapest to the finest.
        finest: The callbacks and the identity of the last rung, where that can be the truth.
        true_cost: That of a run of the block's own ``value``, in the unit of the rungs' costs.
        is_rough: Whether a rung's error may jump from point to point.
    """

    rungs: Sequence[Rung]
    finest: Mapping[str, Any] = {}
    true_cost = np.nan
    is_rough = False

    def truth(self) -> Mapping[str, Any]:
        """What a block without a ``value`` takes in its place.

        If nothing, the truth is whichever rung gives the accuracy that the answer needs.
        """
        return self.finest


@dataclass(frozen=True, eq=False)
class Mean:
    """A rung of many calls as a block's true function. A solve makes the calls one by one."""

    rung: Rung
    kind: str

    def __call__(self, x: Array) -> Array:
        results = [np.asarray(part(x.copy()), dtype=float) for part in self.rung.parts[self.kind]]
        if not all(np.isfinite(result).all() for result in results):
            raise EvaluationError("a scenario returned NaN or inf.")
        return np.tensordot(self.rung.weights, results, 1)

    @property
    def wrapped_callbacks(self) -> tuple[Callable[..., Any]]:
        """The user's code, whose changes a checkpoint warns of."""
        return self.rung.parts[self.kind][0].wrapped_callbacks


def parts_for(
    owner: str, name: str, argument: Any, place: float, functions: Mapping[str, Any]
) -> dict[str, Part]:
    """The calls ``function(x, argument)``, by result. ``place`` tells equal ones apart."""
    mark = float(int(fingerprint(argument)[:12], 16))
    return {
        kind: Part(
            f"{owner}'s {'simulate' if kind == 'value' else kind}, for {name},",
            function,
            (argument,),
            (float(number), place, mark),
            (kind,),
        )
        for number, (kind, function) in enumerate(functions.items())
        if function is not None
    }


def fingerprint(given: Any) -> str:
    """A digest of plain data that is the same in every process. Other objects count by type."""
    if isinstance(given, Mapping):
        given = sorted((fingerprint(key), entry) for key, entry in given.items())
    if isinstance(given, list | tuple):
        text = " ".join(map(fingerprint, given))
    elif isinstance(given, Number | str | bytes):
        text = str(given)
    elif hasattr(given, "__array__") and (array := np.asarray(given)).dtype.kind in "biufSU":
        text = f"{array.shape} {array.tobytes().hex()}"
    else:
        text = type(given).__name__
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
