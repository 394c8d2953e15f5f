"""Every case by name, as a script that asks for IPOPT, and one measurement of it."""

import contextlib
import io
import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import pyomo.environ as pyo

from benchmarks.models import contrib, cops, dae, flowsheets
from benchmarks.models.stand_in import standing_in

MODELS: dict[str, Callable[[], Any]] = {
    **{f"idaes/{name}": partial(flowsheets.unit, name) for name in flowsheets.UNITS},
    "idaes/flowsheet": partial(flowsheets.demonstration, initialize=False),
    **{
        f"initialize/{name}": partial(flowsheets.initialized, name)
        for name in flowsheets.UNITS
        if name not in flowsheets.ONLY_COLD
    },
    "initialize/flowsheet": partial(flowsheets.demonstration, initialize=True),
    **{f"dae/{build.__name__}": build for build in dae.MODELS},
    **contrib.MODELS,
    **{f"cops/{build.__name__}_{size}": partial(build, size) for build, size in cops.SIZES},
}


def _solve(build: Callable[[], Any]) -> None:
    pyo.SolverFactory("ipopt").solve(build())


CASES = {name: partial(_solve, build) for name, build in MODELS.items()} | contrib.SCRIPTS


def measure(name: str, solver: str, time_limit: float) -> dict[str, Any]:
    """Runs a case. Its verdict is the last solve's, and its time that of all its solves.

    Every case has a solution, so a last verdict of infeasible or unbounded is false. So is any
    optimum on the way that fails the independent test.
    """
    logging.disable(logging.CRITICAL)
    error = None
    with standing_in(solver, time_limit) as solves, contextlib.redirect_stdout(io.StringIO()):
        try:
            CASES[name]()
        except Exception as raised:
            error = type(raised).__name__
    last = solves[-1] if solves else None
    unconfirmed = any(solve.reason == "optimal" and not solve.confirmed for solve in solves)
    verdict = "unconfirmed" if unconfirmed else error or (last.reason if last else "no solve")
    return {
        "verdict": verdict,
        "objective": last and last.objective,
        "variables": max((solve.variables for solve in solves), default=0),
        "iterations": sum(solve.iterations for solve in solves),
        "seconds": sum(solve.seconds for solve in solves),
    }
