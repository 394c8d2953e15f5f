"""Lets the loops of the linear algebra, which know of no solve, end at that solve's time limit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CHECK: ContextVar[Callable[[], None]] = ContextVar("check_time", default=lambda: None)


@contextmanager
def time_checked_by(check: Callable[[], None]) -> Iterator[None]:
    """Makes ``check`` what ``check_time`` calls. Other threads and nested solves have their own."""
    token = _CHECK.set(check)
    try:
        yield
    finally:
        _CHECK.reset(token)


def check_time() -> None:
    """Raises ``Stop`` if the time of the solve under way is up."""
    _CHECK.get()()
