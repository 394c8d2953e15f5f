"""An expensive result, as the solver hands it to a checkpoint and gets it back."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array

NO_KEY = np.empty(0)


def address(*arrays: Array) -> bytes:
    """What a call with these arguments is filed under."""
    return hashlib.sha256((np.concatenate(arrays) + 0.0).data).digest()


@dataclass(frozen=True)
class Record:
    """The outcome of one call.

    Attributes:
        block: The block's name.
        kind: ``"value"``, ``"jacobian"``, ``"hessian"``, ``"surrogate"`` for a build, or
            ``"call"`` for a simulation that a surrogate ran. docs/internals/runs.md has the rest.
        x: The block's inputs.
        key: What else identifies the call: a Hessian's weights, a build's ``build_key``, a call's
            tolerance.
        arrays: The result under ``"result"``, or a surrogate's saved state. Numeric or text arrays;
            a Jacobian or Hessian may be sparse.
        failure: The message of a failed evaluation, which has no arrays.
        is_spare: Whether the solve started the call without being sure to need it.
    """

    block: str
    kind: str
    x: Array
    key: Array
    arrays: Any
    failure: str | None = None
    is_spare: bool = False

    @cached_property
    def name(self) -> tuple[str, bytes]:
        """What identifies the call among its block's."""
        return self.kind, address(self.x, self.key)


class OnDisk(Mapping[str, Any]):
    """A record's arrays, read whenever they are asked for. A copy on another rank has none."""

    def __init__(self, read: Callable[[], dict[str, Any]] = dict) -> None:
        self.read = read

    def __getitem__(self, name: str) -> Any:
        return self.read()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.read())

    def __len__(self) -> int:
        return len(self.read())

    def __reduce__(self) -> tuple[Any, ...]:
        return OnDisk, ()


def build_key(refinements: float, previous: tuple[Array, Array] | None) -> Array:
    """The key of a build that follows the one with this point and key.

    A saved state may hold only what its build added, so it is of use only after the same builds.
    """
    if previous is None:
        return np.array([refinements, 0], dtype=float)
    lineage = hashlib.blake2b((np.concatenate(previous) + 0.0).tobytes(), digest_size=6)
    return np.array([refinements, int.from_bytes(lineage.digest())], dtype=float)
