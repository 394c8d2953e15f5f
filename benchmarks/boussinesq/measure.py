"""Runs one row in this process, so that the peak memory is that row's own."""

from __future__ import annotations

import resource
import sys
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from benchmarks.boussinesq.rows import ROWS, Results, Row, source_of_target
from firedrake_models.boussinesq import Boussinesq
from firedrake_models.boussinesq.controls import CONTROL_COUNT
from firedrake_models.boussinesq.experiment import (
    METHODS,
    Run,
    coarse_refinements,
    make_simulator,
    optimise,
)
from firedrake_models.full import FullModel
from firedrake_models.levels.transfer import Lift, compile_locator
from firedrake_models.problem import Array
from firedrake_models.reduced import ReducedBuilder
from pyomo_tunable import Request

LBFGS_SECONDS = 90
ONLINE_POINTS, ONLINE_STEP = 50, 0.1
TOLERANCES = {"tol": 1e-6, "constr_viol_tol": 1e-8}
TARGET_TOLERANCES = {"tol": 1e-8}
"""For the unconstrained optimum, whose heat must be right to six digits."""

COARSE_TOLERANCES = {"tol": 1e-3, "constr_viol_tol": 1e-3}
COARSE_STATE_TOLERANCE = 1e-4
"""Like the default, IPOPT is loose on coarse meshes. It was slower with tighter or looser ones."""


def cold_solve(flow: Boussinesq) -> dict[str, Any]:
    """The time of one full solve from rest. Its sensitivities follow, for the peak memory."""
    model, controls = FullModel(flow.problem), np.zeros(CONTROL_COUNT)
    model.compile()
    model.comm.barrier()
    began = time.perf_counter()
    objective = model.value(controls)[0]
    record = {"seconds": time.perf_counter() - began, "objective": objective}
    record["fom_factorizations"] = model.counts.factorizations
    model.sensitivities(controls)
    return record


def reduced_model(flow: Boussinesq) -> dict[str, Any]:
    """The times of a cold solve, of a default model built there, and of one use of that model."""
    full, controls, ones = FullModel(flow.problem), np.zeros(CONTROL_COUNT), np.ones(2)
    builder = ReducedBuilder(full, [], "exact")
    full.compile()
    builder.compile()
    points = ONLINE_STEP * np.random.default_rng(0).standard_normal((ONLINE_POINTS, CONTROL_COUNT))
    began = time.perf_counter()
    full.value(controls)
    solved = time.perf_counter()
    model: Any = builder(Request(controls, ones, ones))
    built = time.perf_counter()
    for point in points:
        model.value(point)
        model.jacobian(point)
        model.hessian(point, ones)
    online = (time.perf_counter() - built) / ONLINE_POINTS
    return {"seconds": built - solved, "cold_seconds": solved - began, "online_seconds": online}


def newton_cg(flow: Boussinesq) -> dict[str, Any]:
    """The unconstrained problem. Given its Hessian as an operator, the solver steps by CG."""
    simulator: Any = make_simulator(flow, METHODS["sqp"])
    formed = simulator.full.gauss_newton_hessian
    simulator.full.gauss_newton_hessian = lambda x, weights: aslinearoperator(formed(x, weights))
    return asdict(optimise(flow, "sqp", None, options=TOLERANCES, simulator=simulator, tee=True))


def ipopt_from_coarse(flow: Boussinesq, target: float | None) -> dict[str, Any]:
    """IPOPT on each of the default's meshes in turn, from the optimum and state of the last."""
    flows = [*map(flow.with_refinement, coarse_refinements(flow.refinement)), flow]
    simulators = [make_simulator(level, METHODS["ipopt-exact"]) for level in flows]
    for simulator in simulators[:-1]:
        compile_locator(simulator.full.problem.mesh)
        simulator.full.tolerance = COARSE_STATE_TOLERANCE

    runs: list[Run] = []
    for index, simulator in enumerate(simulators):
        start = None
        if index > 0:
            start = runs[-1].controls
            simulator.full.predictor = partial(
                _coarse_state, simulators[index - 1].full, simulator.full, start
            )
        runs.append(
            optimise(
                flows[index],
                "ipopt-exact",
                target,
                start=start,
                options=TOLERANCES if flows[index] is flow else COARSE_TOLERANCES,
                simulator=simulator,
                tee=True,
            )
        )
    return asdict(runs[-1]) | {
        "seconds": sum(run.seconds for run in runs),
        "cpu_seconds": sum(run.cpu_seconds for run in runs),
        "coarse_solves": sum(run.fom_solves for run in runs[:-1]),
    }


def _coarse_state(
    coarse: FullModel, fine: FullModel, optimum: list[float], x: Array
) -> Array | None:
    """The coarse mesh's optimal state on the fine mesh, as the guess for the first solve there."""
    if not np.array_equal(x, optimum):
        return None
    return Lift(coarse, fine).state(coarse.solve(x))


def measure(row: Row, flow: Boussinesq, results: Results) -> dict[str, Any]:
    """The record of one row."""
    if row.method == "cold-solve":
        return cold_solve(flow)
    if row.method == "set-up":
        make_simulator(flow, METHODS["tunable_sqp"])
        return {"seconds": 0.0}
    if row.method == "reduced-model":
        return reduced_model(flow)
    if row.method == "unconstrained":
        return asdict(optimise(flow, "tunable_sqp", None, options=TARGET_TOLERANCES, tee=True))
    if row.method == "newton-cg":
        return newton_cg(flow)
    source = source_of_target(row)
    target = row.target if source is None else (results.get(source) or {})["heat"] / 2
    if row.method == "ipopt-coarse":
        return ipopt_from_coarse(flow, target)
    start = row.noise * np.random.default_rng(0).standard_normal(CONTROL_COUNT)
    start[::2] += row.level
    options = TOLERANCES | ({"time_limit": LBFGS_SECONDS} if row.method == "ipopt" else {})
    options = {} if row.has_default_options else options
    return asdict(optimise(flow, row.method, target, start=list(start), options=options, tee=True))


def main(name: str, folder: str) -> None:
    """Run the named row and keep its record in the folder."""
    row, results = ROWS[name], Results(Path(folder))
    flow = Boussinesq(row.reynolds, row.grashof, refinement=row.refinement)
    record = measure(row, flow, results)
    record["dofs"] = flow.problem.space.dim()
    record["peak_megabytes"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if flow.problem.comm.rank == 0 and record.get("status") != "interrupted":
        results.put(name, record)


if __name__ == "__main__":
    main(*sys.argv[1:])
