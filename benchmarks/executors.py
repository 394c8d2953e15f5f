"""A solve without gradients one by one, on a process pool and on a local Dask cluster.

    python benchmarks/executors.py [--workers 2]

The simulator is that of examples/parallel_differences.py with more links, and it keeps a core busy.
Starting the workers is timed apart from the solve.
"""

import argparse
import time
from concurrent.futures import Executor, ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
from distributed import Client, LocalCluster

from pyomo_tunable import Summary, TunableBlock
from pyomo_tunable.arrays import Array

LINKS = 8
CPU_SECONDS = 0.1


def simulate(angles: Array) -> list[float]:
    """A chain's potential energy and where its end is, after burning some processor time."""
    end = time.thread_time() + CPU_SECONDS
    while time.thread_time() < end:
        np.sort(np.sin(np.arange(20_000.0)))
    heights = np.cumsum(np.sin(angles))
    return [np.sum(heights - np.sin(angles) / 2), np.sum(np.cos(angles)), heights[-1]]


def solve(executor: Executor | None) -> Summary:
    """Hangs the chain between two hooks."""
    m = pyo.ConcreteModel()
    m.angles = pyo.Var(range(LINKS), initialize=dict(enumerate(np.linspace(-1, 1, LINKS))))
    m.chain = TunableBlock(m.angles, ["energy", "span", "height"], simulate)
    m.energy = pyo.Objective(expr=m.chain.outputs["energy"])
    m.span = pyo.Constraint(expr=m.chain.outputs["span"] == 0.75 * LINKS)
    m.level = pyo.Constraint(expr=m.chain.outputs["height"] == 0)
    results = pyo.SolverFactory("tunable_sqp").solve(m, executor=executor)
    pyo.assert_optimal_termination(results)
    return results.solver.summary


def main() -> None:
    """Prints a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    workers = parser.parse_args().workers
    runs = {"none": (0.0, solve(None))}

    def measure(label: str, executor: Executor, began: float) -> None:
        list(executor.map(simulate, np.eye(LINKS)[: 2 * workers]))
        runs[label] = (time.perf_counter() - began, solve(executor))

    began = time.perf_counter()
    with ProcessPoolExecutor(workers) as pool:
        measure("process pool", pool, began)
    began = time.perf_counter()
    local = {
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(
            n_workers=workers, threads_per_worker=1, dashboard_address=None, **local
        ) as cluster,
        Client(cluster) as client,
    ):
        measure("Dask", client.get_executor(), began)

    print(
        "| executor | start-up | solve | speed-up | simulations | objective |\n" + "|---" * 6 + "|"
    )
    for label, (start_up, run) in runs.items():
        speed_up = runs["none"][1].seconds / run.seconds
        print(
            f"| {label} | {start_up:.1f} s | {run.seconds:.1f} s | {speed_up:.2f} "
            f"| {run.simulations} | {run.objective:.9f} |"
        )


if __name__ == "__main__":
    main()
