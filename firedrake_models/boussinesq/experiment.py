"""The paper's optimal control problem as a Pyomo model, and one timed solve of it."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from firedrake_models.block import Simulator
from firedrake_models.boussinesq import Boussinesq
from firedrake_models.boussinesq.controls import CONTROL_COUNT
from firedrake_models.boussinesq.equations import CONTROL_WEIGHT
from firedrake_models.problem import Array

COARSEST_REFINEMENT = 3
"""A coarser mesh than this does not resolve the flow, and its optimum is misleading."""


@dataclass(frozen=True)
class Method:
    """A Pyomo solver, and what its block is given besides values and Jacobians, and its options."""

    solver: str
    surrogate: str | None = None
    hessian: str | None = "exact"
    options: Mapping[str, Any] = field(default_factory=dict)


METHODS = {
    "tunable_sqp": Method("tunable_sqp", surrogate="default"),
    "paper-rom": Method(
        "tunable_sqp", surrogate="paper", hessian="gauss-newton", options={"preset": "paper"}
    ),
    "sqp": Method("tunable_sqp", hessian="gauss-newton"),
    # IPOPT loses its way near the optimum once it has to drop pairs.
    "ipopt": Method("tunable_ipopt", hessian=None, options={"limited_memory_max_history": 200}),
    "ipopt-exact": Method("tunable_ipopt"),
}


@dataclass(frozen=True)
class Run:
    """The outcome of one solve.

    The objective, the violation, the multiplier and the KKT residual (the largest entry of the
    Lagrangian's gradient) are recomputed on the full model, in the same way for every solver.
    That check is neither counted nor timed.
    """

    solver: str
    status: str
    objective: float
    constraint_violation: float
    kkt_residual: float
    multiplier: float | None
    heat: float
    target_temperature: float | None
    controls: list[float]
    dofs: int
    ranks: int
    iterations: int
    fom_solves: int
    fom_factorizations: int
    fom_back_solves: int
    coarse_solves: int
    rom_solves: int
    rom_size: int
    seconds: float
    cpu_seconds: float
    history: list[dict[str, Any]]


def coarse_refinements(refinement: int) -> list[int]:
    """The meshes that serve the default surrogate as loose models, coarsest first."""
    if refinement >= 10:
        return [COARSEST_REFINEMENT, refinement // 2]
    return [COARSEST_REFINEMENT] if refinement >= 5 else []


def make_simulator(flow: Boussinesq, method: Method) -> Simulator:
    """A simulator that has solved nothing yet, with all of its forms compiled."""
    meshes = coarse_refinements(flow.refinement) if method.surrogate == "default" else []
    coarse = [flow.with_refinement(refinement).problem for refinement in meshes]
    for problem in (flow.problem, *coarse):  # the flow's numbers are fixed
        problem.shared = problem.shared or {}
    simulator = Simulator(flow.problem, coarse, method.surrogate, method.hessian)
    simulator.full.gives_up_early = True
    simulator.compile()
    return simulator


def build_model(
    flow: Boussinesq, simulator: Any, target: float | None, start: Sequence[float] | None = None
) -> pyo.ConcreteModel:
    """Least vorticity plus control cost, with the heat held at ``target`` unless that is None."""
    model = pyo.ConcreteModel()
    values = np.zeros(CONTROL_COUNT) if start is None else start
    model.u = pyo.Var(range(CONTROL_COUNT), initialize=dict(enumerate(map(float, values))))
    model.flow = simulator.block(model.u)
    squared_control = sum(
        flow.control_mass[row, column] * model.u[row] * model.u[column]
        for row, column in np.argwhere(flow.control_mass).tolist()
    )
    model.cost = pyo.Objective(
        expr=model.flow.outputs["vorticity"] + CONTROL_WEIGHT / 2 * squared_control
    )
    if target is not None:
        model.heat = pyo.Constraint(expr=model.flow.outputs["heat"] == target)
    return model


def optimise(
    flow: Boussinesq,
    name: str,
    target: float | None,
    *,
    start: Sequence[float] | None = None,
    options: Mapping[str, Any] | None = None,
    simulator: Any = None,
    tee: bool = False,
) -> Run:
    """Solve with one of the ``METHODS``, by default from zero controls and a new simulator.

    Afterwards ``flow.problem.state`` holds the flow at the answer.
    """
    method, comm = METHODS[name], flow.problem.comm
    simulator = simulator or make_simulator(flow, method)
    model = build_model(flow, simulator, target, start)
    solver = pyo.SolverFactory(method.solver)
    options = dict(method.options) | dict(options or {})

    comm.barrier()
    began, cpu_began = time.perf_counter(), time.process_time()
    report = solver.solve(model, tee=tee, options=options).solver
    seconds = comm.bcast(time.perf_counter() - began)
    cpu_seconds = time.process_time() - cpu_began
    counts = simulator.counts() | {"fom_back_solves": simulator.full.counts.back_solves}

    controls = np.array([variable.value for variable in model.u.values()])
    return Run(
        solver=name,
        status=report.reason,
        target_temperature=target,
        controls=controls.tolist(),
        dofs=flow.problem.space.dim(),
        ranks=comm.size,
        iterations=report.iterations,
        seconds=seconds,
        cpu_seconds=cpu_seconds,
        history=[_plain(iteration) for iteration in report.history],
        **counts,
        **_check(flow, simulator.full, controls, target),
    )


def paper_target(unconstrained: Run) -> float:
    """The paper's choice of the target: half the heat at the unconstrained optimum."""
    return unconstrained.heat / 2


def _check(flow: Boussinesq, full: Any, controls: Array, target: float | None) -> dict[str, Any]:
    gradient, heat_gradient = full.jacobian(controls)
    vorticity, heat = full.value(controls).tolist()
    cost_gradient = CONTROL_WEIGHT * flow.control_mass @ controls
    gradient = gradient + cost_gradient
    multiplier = None
    if target is not None:
        multiplier = float(heat_gradient @ gradient / (heat_gradient @ heat_gradient))
        gradient -= multiplier * heat_gradient
    return {
        "objective": vorticity + float(cost_gradient @ controls) / 2,
        "constraint_violation": 0.0 if target is None else abs(heat - target),
        "kkt_residual": float(np.abs(gradient).max()),
        "multiplier": multiplier,
        "heat": heat,
    }


def _plain(iteration: Any) -> dict[str, Any]:
    """An iteration's record as JSON can hold it."""
    return {
        "objective": iteration.objective,
        "constraint_violation": iteration.constraint_violation,
        "kkt_residual": iteration.kkt_residual,
        "merit": iteration.merit if np.isfinite(iteration.merit) else None,
        "simulations": iteration.costs.simulations,
        "seconds": iteration.costs.seconds,
        "inner": [asdict(inner) for inner in iteration.inner],
    }
