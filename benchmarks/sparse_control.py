"""Time and memory on a discretised control problem around one small block, against IPOPT.

A Van der Pol oscillator is steered to rest with a bounded force and a bounded velocity, by the
trapezoidal rule. Both bounds are active on part of the horizon. The block gives the cost of the
final state and of the damping, which is a design variable in every equation, and a limit on them.

Every solve runs in a fresh process. Both solvers read the Pyomo model with the same code, so the
ratio is given with and without that. IPOPT has the exact Hessian, and counts with the faster of
its two barrier strategies.

    python benchmarks/sparse_control.py [--sizes 1000 10000] [--no-hessian] [--tee]
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from pyomo_tunable import TunableBlock

Array = NDArray[np.float64]

HORIZON = 5.0
CONTENDERS: dict[str, list[dict[str, Any]]] = {
    "tunable_sqp": [{}],
    "tunable_ipopt": [{"mu_strategy": "monotone"}, {"mu_strategy": "adaptive"}],
}


def value(x: Array) -> list[float]:
    """The cost and the load of the final position, the final velocity and the damping."""
    position, velocity, damping = x
    cost = np.cosh(2 * position) + velocity**2 + (damping - 1) ** 2 + position * damping / 2
    return [cost, np.exp(position + velocity) * damping]


def jacobian(x: Array) -> list[Any]:
    position, velocity, damping = x
    cost = [2 * np.sinh(2 * position) + damping / 2, 2 * velocity, 2 * damping - 2 + position / 2]
    return [cost, np.exp(position + velocity) * np.array([damping, damping, 1])]


def hessian(x: Array, weights: Array) -> Array:
    position, velocity, damping = x
    cost = np.array([[4 * np.cosh(2 * position), 0, 0.5], [0, 2, 0], [0.5, 0, 2]])
    load = np.array([[damping, damping, 1], [damping, damping, 1], [1, 1, 0]])
    return weights[0] * cost + weights[1] * np.exp(position + velocity) * load


def control_problem(variables: int, with_hessian: bool = True) -> pyo.ConcreteModel:
    """The model, with about that many variables."""
    steps = variables // 3
    times, step = range(steps + 1), HORIZON / steps
    m = pyo.ConcreteModel()
    m.position = pyo.Var(times, initialize=1.0)
    m.velocity = pyo.Var(times, initialize=0.0, bounds=(-0.4, None))
    m.force = pyo.Var(times, initialize=0.0, bounds=(-0.3, 0.9))
    m.damping = pyo.Var(initialize=1.0, bounds=(0.1, 2.0))
    m.position[0].fix()
    m.velocity[0].fix()

    def integrates(state: Any, rate: Any) -> pyo.Constraint:
        return pyo.Constraint(
            times[1:],
            rule=lambda _, t: state[t] - state[t - 1] == step / 2 * (rate[t - 1] + rate[t]),
        )

    acceleration = [
        m.damping * (1 - m.position[t] ** 2) * m.velocity[t] - m.position[t] + m.force[t]
        for t in times
    ]
    m.motion = integrates(m.position, m.velocity)
    m.balance = integrates(m.velocity, acceleration)
    m.terminal = TunableBlock(
        inputs=[m.position[steps], m.velocity[steps], m.damping],
        outputs=["cost", "load"],
        value=value,
        jacobian=jacobian,
        hessian=hessian if with_hessian else None,
    )
    m.limit = pyo.Constraint(expr=m.terminal.outputs["load"] <= 0.7)
    running = sum(m.position[t] ** 2 + m.velocity[t] ** 2 + m.force[t] ** 2 for t in times)
    m.cost = pyo.Objective(expr=step * running + m.terminal.outputs["cost"])
    return m


class Run(NamedTuple):
    """One solve. ``megabytes`` is how far it raised the peak memory of its process."""

    seconds: float
    seconds_after_reading: float
    megabytes: float
    reason: str
    objective: float
    iterations: int
    simulations: int
    active_bounds: int


def measure(size: int, solver: str, options: dict[str, Any], with_hessian: bool) -> Run:
    """Solves the problem, after a tiny one that loads the libraries."""
    pyo.SolverFactory(solver).solve(control_problem(30))
    m = control_problem(size, with_hessian)
    memory, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    info = pyo.SolverFactory(solver).solve(m, **options).solver
    seconds = time.perf_counter() - began
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) / 1024
    active = sum(
        any(bound is not None and abs(variable.value - bound) < 1e-3 for bound in variable.bounds)
        for variable in m.component_data_objects(pyo.Var)
    )
    counts = info.iterations, info.simulations, active
    return Run(seconds, info.seconds, megabytes, info.reason, pyo.value(m.cost), *counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10000])
    parser.add_argument("--no-hessian", action="store_true", help="only IPOPT gets the block's")
    parser.add_argument("--tee", action="store_true", help="show the solvers' logs")
    arguments = parser.parse_args()
    print("| variables | solver | status | objective | iterations | simulations ", end="")
    print(
        "| near a bound | seconds | MB | time / IPOPT's | without reading |\n" + "|---" * 11 + "|"
    )
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
        for size in arguments.sizes:
            best = {}
            for solver, variants in CONTENDERS.items():
                with_hessian = solver == "tunable_ipopt" or not arguments.no_hessian
                runs = [
                    fresh.submit(
                        measure, size, solver, {"tee": arguments.tee, **options}, with_hessian
                    ).result()
                    for options in variants
                ]
                best[solver] = min(runs, key=lambda run: (run.reason != "optimal", run.seconds))
            ipopt = best["tunable_ipopt"]
            for solver, run in best.items():
                print(
                    f"| {size} | {solver} | {run.reason} | {run.objective:.7f} | {run.iterations} "
                    f"| {run.simulations} | {run.active_bounds} | {run.seconds:.2f} "
                    f"| {run.megabytes:.0f} | {run.seconds / ipopt.seconds:.2f} "
                    f"| {run.seconds_after_reading / ipopt.seconds_after_reading:.2f} |"
                )


if __name__ == "__main__":
    main()
