"""What a full model may spend while a surrogate is being built."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from firedrake_models.full.model import FullModel
from pyomo_tunable import Request


@contextmanager
def limited(models: Sequence[FullModel], request: Request) -> Iterator[None]:
    """A build keeps the time limit. After the first, a shorter step beats continuation."""
    check_time = (lambda: None) if request.exact is None else request.exact.check_time
    with ExitStack() as stack:
        for model in models:
            stack.enter_context(model.limited(check_time, request.previous is not None))
        yield
