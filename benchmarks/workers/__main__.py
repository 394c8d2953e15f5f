"""The time until a solve without gradients returns, with workers and without.

    python -m benchmarks.workers [--sleep SECONDS] [--seed N] [PROBLEM ...]

Runs sleep on a thread pool, for a fixed time or a log-normal one with sigma 1 and the same mean.
Without --sleep the clock is simulated: a run takes 1, and the solver itself no time.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from benchmarks.workers.clock import SimulatedCluster
from benchmarks.workers.peer import slsqp
from benchmarks.workers.problems import CASES, Case, Simulator
from pyomo_tunable import Average, TunableBlock

# The numbers of workers, each with the sigma of the run times.
SETUPS = [(8, 0.0), (32, 0.0), (8, 1.0), (32, 1.0)]
SCENARIOS = 1000
# An answer is as right as another within this share of its objective, or ten times the noise.
ACCURACY = 1e-5


@dataclass
class Cluster:
    """Workers with a clock that counts in mean run times. ``slowed`` makes a run take its time."""

    executor: Executor
    slowed: Callable[[Callable[..., Any]], Callable[..., Any]]
    now: Callable[[], float]
    busy: Callable[[], float]


class Solve(NamedTuple):
    time: float
    runs: int
    objective: float
    violation: float


@contextmanager
def cluster_of(workers: int, sigma: float, sleep: float, seed: int) -> Iterator[Cluster]:
    """A thread pool whose runs sleep, or a simulated one."""
    rng, durations, turn = np.random.default_rng(seed), list[float](), Lock()

    def duration() -> float:
        durations.append(float(rng.lognormal(-(sigma**2) / 2, sigma)))
        return durations[-1]

    def slowed(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            with turn:  # the published problems are not safe to call at once
                result, seconds = function(*arguments), sleep * duration()
            time.sleep(seconds)
            return result

        return run

    if not sleep:
        with SimulatedCluster(workers, duration).as_the_clock() as simulated:
            yield Cluster(
                simulated, lambda same: same, lambda: simulated.now, lambda: sum(durations)
            )
        return
    with ThreadPoolExecutor(workers) as pool:
        began = time.perf_counter()
        yield Cluster(
            pool, slowed, lambda: (time.perf_counter() - began) / sleep, lambda: sum(durations)
        )


def solve(case: Case, value: Simulator, **options: Any) -> tuple[np.ndarray, Any]:
    """The answer and the summary."""
    m = case.model(value)
    summary = pyo.SolverFactory("tunable_sqp").solve(m, **options).solver.summary
    return np.array([x.value for x in m.x.values()]), summary


def alone(case: Case, sleep: float) -> Solve:
    """One run after another, so their times add up without a need to sleep."""
    began = time.process_time()
    x, summary = solve(case, case.value)
    own = (time.process_time() - began) / sleep if sleep else 0.0
    return Solve(summary.simulations + own, summary.simulations, *case.quality(x))


def ours(case: Case, cluster: Cluster) -> Solve:
    x, summary = solve(case, cluster.slowed(case.value), executor=cluster.executor)
    return Solve(cluster.now(), summary.simulations, *case.quality(x))


def peers(case: Case, seed: int) -> list[Solve]:
    """SLSQP in each setup, on the simulated clock, so that its own time is free."""
    solves, paths = [], {}
    for workers, sigma in SETUPS:
        if (width := min(workers, case.start.size + 1)) not in paths:
            paths[width] = slsqp(case, width)
        x, batches = paths[width]
        rng = np.random.default_rng(seed)
        cluster = SimulatedCluster(workers, partial(rng.lognormal, -(sigma**2) / 2, sigma))
        for size in batches:
            cluster.run_batch(size)
        solves.append(Solve(cluster.now, cluster.calls, *case.quality(x)))
    return solves


def is_as_right(case: Case, found: Solve, reference: Solve) -> bool:
    """Whether the answer is no worse than the reference."""
    slack = max(ACCURACY, 10 * case.noise)
    return found.objective <= reference.objective + slack * max(
        abs(reference.objective), 1.0
    ) and found.violation <= max(slack, 10 * reference.violation)


def busy_share(cluster: Cluster, workers: int, has_jacobian: bool) -> float:
    """How busy a robust design over many scenarios keeps the workers."""
    loads = np.random.default_rng(0).normal(0, 0.3, (SCENARIOS, 4))

    def simulate(x: np.ndarray, load: np.ndarray) -> list[float]:
        return [np.cosh(x - 1 - load).sum(), np.exp((x + load) / 4).sum()]

    def jacobian(x: np.ndarray, load: np.ndarray) -> list[np.ndarray]:
        return [np.sinh(x - 1 - load), np.exp((x + load) / 4) / 4]

    mean = Average(
        cluster.slowed(simulate), loads, cluster.slowed(jacobian) if has_jacobian else None
    )
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=2.0)
    m.plant = TunableBlock(m.x, ["cost", "wear"], surrogate=mean)
    m.cost = pyo.Objective(expr=m.plant.outputs["cost"])
    m.limit = pyo.Constraint(expr=m.plant.outputs["wear"] <= 4.5)
    results = pyo.SolverFactory("tunable_sqp").solve(m, executor=cluster.executor)
    pyo.assert_optimal_termination(results)
    return cluster.busy() / (workers * cluster.now())


def main() -> None:
    """Prints Markdown tables. A star marks an answer that is worse than the one without workers."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*CASES, "Average"])
    parser.add_argument("--sleep", type=float, default=0.0, help="the mean seconds of a run")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    titles = [f"{workers}{', log-normal' * bool(sigma)}" for workers, sigma in SETUPS]
    print(
        "| problem | inputs | runs alone |",
        " | ".join(titles + [f"SLSQP, {t}" for t in titles]),
        "|",
    )
    print("|---" * (3 + 2 * len(SETUPS)) + "|")
    gains, runs = [], []
    for number, name in enumerate(name for name in options.problems if name != "Average"):
        case, seed, solves = CASES[name](), options.seed + 100 * number, []
        reference = alone(case, options.sleep)
        for workers, sigma in SETUPS:
            with cluster_of(workers, sigma, options.sleep, seed) as cluster:
                solves.append(ours(case, cluster))
        solves += peers(case, seed)
        # SLSQP's means leave out the solves that it gets wrong.
        counts = [i < len(SETUPS) or is_as_right(case, s, reference) for i, s in enumerate(solves)]
        gains.append(np.where(counts, [reference.time / s.time for s in solves], np.nan))
        runs.append(np.where(counts, [s.runs / reference.runs for s in solves], np.nan))
        cells = [
            f"{reference.time / found.time:.1f}{'' if is_as_right(case, found, reference) else '*'}"
            for found in solves
        ]
        print(
            f"| {name} | {case.start.size} | {reference.runs} |", " | ".join(cells), "|", flush=True
        )
    for title, rows in (("geometric mean", gains), ("runs, per run alone", runs)) if gains else ():
        means = (f"{mean:.1f}" for mean in np.exp(np.nanmean(np.log(rows), axis=0)))
        print(f"| **{title}** | | |", " | ".join(means), "|")
    for has_jacobian in (True, False) if "Average" in options.problems else ():
        for workers, sigma in SETUPS[1::2]:
            with cluster_of(workers, sigma, options.sleep, options.seed) as cluster:
                share = busy_share(cluster, workers, has_jacobian)
            print(f"Average, {has_jacobian=}, {sigma=}: {workers} workers are {share:.0%} busy")


if __name__ == "__main__":
    main()
