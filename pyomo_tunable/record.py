"""An expensive result, as the solver hands it to a checkpoint and gets it back."""

from dataclasses import dataclass
from typing import Any

from pyomo_tunable.arrays import Array


@dataclass(frozen=True)
class Record:
    """The outcome of one call.

    Attributes:
        block: The block's name.
        kind: ``"value"``, ``"jacobian"``, ``"hessian"``, ``"surrogate"`` for a build, or
            ``"call"`` for a simulation that a surrogate ran.
        x: The block's inputs.
        key: What else identifies the call: a Hessian's weights, a build's count of refinements, a
            call's tolerance.
        arrays: The result under ``"result"``, or a surrogate's saved state. Numeric or text arrays;
            a Jacobian or Hessian may be sparse.
        failure: The message of a failed evaluation, which has no arrays.
    """

    block: str
    kind: str
    x: Array
    key: Array
    arrays: dict[str, Any]
    failure: str | None = None
