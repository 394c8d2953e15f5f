"""What a full model may spend while a surrogate is being built."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from firedrake_models.full.model import FullModel
from pyomo_tunable import Request


def time_check(request: Request) -> Callable[[], None]:
    """What ends the solve that made ``request``, on all ranks, once its time is up."""
    return (lambda: None) if request.exact is None else request.exact.check_time


@contextmanager
def limited(models: Sequence[FullModel], request: Request) -> Iterator[None]:
    """A build keeps the time limit. After the first, a shorter step beats continuation."""
    with ExitStack() as stack:
        for model in models:
            stack.enter_context(model.limited(time_check(request), request.previous is not None))
        yield
