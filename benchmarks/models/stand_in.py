"""Hands the solves that a script asks of IPOPT to one of the solvers, and records them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo

import pyomo_tunable  # noqa: F401 (registers the solvers)
from benchmarks.models import plain_ipopt
from benchmarks.models.check import is_first_order_point

NAMES = ("ipopt", "ipopt_v2", "cyipopt")


@dataclass(frozen=True)
class Solve:
    """One call of a solver. ``confirmed`` says that an optimum passed the benchmark's own test."""

    reason: str
    confirmed: bool
    objective: float
    variables: int
    iterations: int
    seconds: float


@contextmanager
def standing_in(solver: str, time_limit: float) -> Iterator[list[Solve]]:
    """Within this, IPOPT's names mean ``solver`` at its defaults, whatever options are set."""
    solves: list[Solve] = []
    is_plain = solver == plain_ipopt.NAME
    solver, options = (
        ("tunable_ipopt", {"max_iter": plain_ipopt.MAX_ITER}) if is_plain else (solver, {})
    )

    class StandIn:
        def __init__(self, **_: Any) -> None:
            self.options: dict[str, Any] = {}
            self.config = SimpleNamespace(options={}, writer_config={})

        def available(self, exception_flag: bool = True) -> bool:
            return True

        def solve(self, model: Any, **keywords: Any) -> Any:
            with _duals_of(model) as duals:
                began = time.process_time()
                results = pyo.SolverFactory(solver).solve(model, time_limit=time_limit, **options)
                seconds, info = time.process_time() - began, results.solver
                confirmed = info.reason == "optimal" and is_first_order_point(model, duals)
            cost = next(model.component_data_objects(pyo.Objective, active=True), 0.0)
            objective = pyo.value(cost, exception=False)
            variables = results.problem.number_of_variables
            solves.append(
                Solve(info.reason, confirmed, objective, variables, info.iterations, seconds)
            )
            return (results, None) if keywords.get("return_nlp") else results

    factory = pyo.SolverFactory
    originals = {name: (factory.get_class(name), factory.doc(name)) for name in NAMES}
    try:
        for name in NAMES:
            factory.register(name)(StandIn)
        with plain_ipopt.at_its_defaults() if is_plain else nullcontext():
            yield solves
    finally:
        for name, (original, doc) in originals.items():
            factory.register(name, doc)(original)


@contextmanager
def _duals_of(model: Any) -> Iterator[Any]:
    """The model's suffix for multipliers, which is added for the while if there is none."""
    if model.component("dual") is not None:
        yield model.dual
        return
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    try:
        yield model.dual
    finally:
        model.del_component("dual")
