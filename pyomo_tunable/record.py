"""An expensive result, as the solver hands it to a checkpoint and gets it back."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array


@dataclass(frozen=True)
class Record:
    """The outcome of one call.

    Attributes:
        block: The block's name.
        kind: ``"value"``, ``"jacobian"``, ``"hessian"``, ``"surrogate"`` for a build, or
            ``"call"`` for a simulation that a surrogate ran.
        x: The block's inputs.
        key: What else identifies the call: a Hessian's weights, a build's ``build_key``, a call's
            tolerance.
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


def build_key(refinements: float, previous: tuple[Array, Array] | None) -> Array:
    """The key of a build that follows the one with this point and key.

    A saved state may hold only what its build added, so it is of use only after the same builds.
    """
    if previous is None:
        return np.array([refinements, 0], dtype=float)
    lineage = hashlib.blake2b((np.concatenate(previous) + 0.0).tobytes(), digest_size=6)
    return np.array([refinements, int.from_bytes(lineage.digest())], dtype=float)
