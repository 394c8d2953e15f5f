"""The IPOPT in CasADi's wheel at its own defaults, on the same functions as the two solvers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np

from pyomo_tunable.result import Result
from pyomo_tunable.solvers.ipopt import bundled, driver
from pyomo_tunable.solvers.ipopt.callbacks import Callbacks, CallbacksWithHessian

NAME = "ipopt_defaults"
# IPOPT's own limit, for the history that counts its iterations.
MAX_ITER = 3000


@contextmanager
def at_its_defaults() -> Iterator[None]:
    """Within this, ``tunable_ipopt`` makes one run with no scaling, option or test of ours."""
    with (
        mock.patch.object(driver, "binding", lambda: bundled),
        mock.patch.object(driver, "_runs", _one_run),
        mock.patch.object(Callbacks, "point", _unclipped),
    ):
        yield


def _one_run(callbacks: Callbacks, options: Any) -> Result:
    problem = callbacks.model.problem
    bounds = problem.lower, problem.upper, problem.constraint_lower, problem.constraint_upper
    ipopt = bundled.Problem(problem.start.size, problem.constraint_lower.size, callbacks, *bounds)
    ipopt.add_option("print_level", 0)
    ipopt.add_option("sb", "yes")
    if not isinstance(callbacks, CallbacksWithHessian):
        ipopt.add_option("hessian_approximation", "limited-memory")
    return driver._run(ipopt, callbacks, problem.start)


def _unclipped(callbacks: Callbacks, x: np.ndarray) -> Any:
    """IPOPT relaxes the bounds by default, and expects smooth functions beyond them."""
    if callbacks.latest is None or not np.array_equal(x, callbacks.latest.x):
        callbacks.latest = callbacks.model.at(x)
    return callbacks.latest
