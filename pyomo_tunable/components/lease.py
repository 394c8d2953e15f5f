"""Tells programs on an executor that their solve has ended.

An executor cannot cut a call short. So a solve keeps a file while it lasts, and a worker that can
see this file ends its program when the file goes.
"""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_INTERPRETER = uuid.uuid4()
# The leases that this process holds.
_held: set[str] = set()


class Lease:
    """The file of one solve."""

    def __init__(self, path: str) -> None:
        self._path, self._holder = path, (_INTERPRETER, os.getpid())

    def watch(self) -> Callable[[], bool]:
        """A function that says whether the solve has ended, as far as this process can tell."""
        if self._holder == (_INTERPRETER, os.getpid()):
            return lambda: self._path not in _held
        is_visible = os.path.exists(self._path)
        return lambda: is_visible and not os.path.exists(self._path)


@contextmanager
def lease() -> Iterator[Lease]:
    """A lease that ends at the exit."""
    descriptor, path = tempfile.mkstemp(prefix="pyomo-tunable-", suffix=".solving")
    os.close(descriptor)
    _held.add(path)
    try:
        yield Lease(path)
    finally:
        _held.discard(path)
        Path(path).unlink(missing_ok=True)
