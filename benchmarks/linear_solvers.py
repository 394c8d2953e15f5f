"""Takes out one QP solver or factorisation at a time, and shows what is lost.

    python -m benchmarks.linear_solvers

Needs the `benchmarks` extra.
"""

import logging
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any
from unittest.mock import patch

import pyomo.environ as pyo

from benchmarks import hock_schittkowski as hs
from benchmarks.models.cases import measure
from benchmarks.sparse_control import control_problem

SECONDS = 10.0
QP, LDL = "pyomo_tunable.sqp.step.qp.", "pyomo_tunable.sqp.factorization."

# The status, and the simulations or else the iterations.
Case = Callable[[], tuple[str, int]]


def boxed(name: str, row: str) -> tuple[str, int]:
    _, runs, status = hs.solve_row(hs.Problem(name), row)
    return status, runs


def control(is_feasible: bool) -> tuple[str, int]:
    m = control_problem(3000)
    if not is_feasible:
        m.out_of_reach = pyo.Constraint(expr=m.position[len(m.position) // 10] <= 0)
    found = pyo.SolverFactory("tunable_sqp").solve(m, time_limit=SECONDS).solver
    return found.reason, found.simulations


def algebraic(name: str) -> tuple[str, int]:
    found = measure(name, "tunable_sqp", SECONDS)
    return found["verdict"], found["iterations"]


DENSE = {
    "HS116": partial(boxed, "HS116", "tunable_sqp"),
    "HS44 in random units": partial(boxed, "HS44", "random-units"),
}
CONTROL = {"control": partial(control, True), "infeasible control": partial(control, False)}
COPS = {name: partial(algebraic, name) for name in ("cops/gas_oil_1000", "cops/glider_1000")}
REMOVALS: dict[str, tuple[Any, Mapping[str, Case]]] = {
    "DAQP": (patch(QP + "_by_daqp", lambda *_: None), DENSE),
    "PIQP": (patch(QP + "_by_piqp", lambda *_: (None, False)), CONTROL),
    "the barrier QP": (patch(QP + "solve_by_barrier", lambda *_: None), CONTROL),
    "QDLDL": (patch(LDL + "STATIC_ORDER", float("inf")), CONTROL),
    "FERAL": (patch("pyomo_tunable.sqp.static_ldl.PROBE_RESIDUAL", float("inf")), COPS),
}


def timed(case: Case) -> tuple[str, int, float]:
    began = time.process_time()
    return *case(), time.process_time() - began


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    control(is_feasible=True)  # loads the libraries
    print("| without | problem | status | runs or iterations | time / time with it |")
    print("|---" * 5 + "|")
    for solver, (removal, cases) in REMOVALS.items():
        for name, case in cases.items():
            status, count, seconds = timed(case)
            with removal:
                other_status, other_count, other_seconds = timed(case)
            change = status if status == other_status else f"{other_status} for {status}"
            cells = solver, name, change, f"{other_count} for {count}"
            print(f"| {' | '.join(cells)} | {other_seconds / seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()
