"""How the solver's time and memory grow with a model's size: python benchmarks/growth.py [CASE ...]

Each solve has a process of its own. The callbacks are cheap, so the time is the solver's.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

from pyomo_tunable import TunableBlock
from pyomo_tunable.checkpoint import Checkpoint
from pyomo_tunable.record import Record
from pyomo_tunable.translation.reader import translate


def fit(size: int, outer: Callable[[Any], Any] = lambda total: total) -> pyo.ConcreteModel:
    """Two parameters of an exponential, with a residual for each measurement."""
    times = np.linspace(0, 1, size)
    data = np.exp(times) + 0.01 * np.sin(99 * times)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=0.5)
    m.box = TunableBlock(
        m.x,
        range(size),
        lambda x: x[0] * np.exp(x[1] * times) - data,
        lambda x: np.exp(x[1] * times)[:, None] * np.c_[np.ones(size), x[0] * times],
    )
    m.cost = pyo.Objective(expr=outer(sum(y**2 for y in m.box.outputs.values())))
    return m


def diagonal(size: int) -> pyo.ConcreteModel:
    """A block with a sparse Jacobian and Hessian."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=0.0)
    m.box = TunableBlock(
        m.x,
        range(size),
        np.exp,
        lambda x: sparse.diags_array(np.exp(x)),
        lambda x, weights: sparse.diags_array(weights * np.exp(x)),
    )
    m.cost = pyo.Objective(expr=sum(m.box.outputs[i] - 2 * m.x[i] for i in m.x))
    return m


def chain(size: int) -> pyo.ConcreteModel:
    """Each block takes the output of the one before, and a control."""
    m = pyo.ConcreteModel()
    m.u, m.state = pyo.Var(range(size), initialize=0.1), pyo.Var()
    m.state.fix(1)
    m.stage, state, terms = pyo.Block(range(size)), m.state, []
    for i, stage in m.stage.items():
        stage.box = TunableBlock(
            [state, m.u[i]],
            ["next"],
            lambda x: 0.9 * np.tanh(x[0]) + x[1],
            lambda x: [0.9 / np.cosh(x[0]) ** 2, 1],
        )
        state = stage.box.outputs["next"]
        terms.append(state**2 + m.u[i] ** 2)
    m.cost = pyo.Objective(expr=sum(terms))
    return m


def valley(size: int) -> pyo.ConcreteModel:
    """Rosenbrock's function of ten inputs, whatever the size."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(10), initialize=-1.0)
    m.box = TunableBlock(m.x, ["cost"], optimize.rosen, optimize.rosen_der)
    m.cost = pyo.Objective(expr=m.box.outputs["cost"])
    return m


def control(size: int) -> pyo.ConcreteModel:
    """A discretised ODE with a bounded control, and a block that rates its end."""
    steps = size // 2
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(steps + 1), initialize=1.0)
    m.u = pyo.Var(range(steps), initialize=0.0, bounds=(-1, 1))
    m.y[0].fix()
    m.ode = pyo.Constraint(
        range(steps), rule=lambda m, i: m.y[i + 1] - m.y[i] == (m.u[i] - m.y[i] ** 3) / steps
    )
    m.box = TunableBlock([m.y[steps]], ["cost"], np.cosh, np.sinh)
    effort = sum(u**2 for u in m.u.values()) / steps
    m.cost = pyo.Objective(expr=m.box.outputs["cost"] + effort / 20)
    return m


def limits(size: int) -> pyo.ConcreteModel:
    """Two inputs, and a limit on each output that the start violates."""
    angles = np.linspace(0, np.pi / 2, size)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], initialize=3.0)
    m.box = TunableBlock(m.x, range(size), lambda x: normals @ x**2, lambda x: 2 * normals * x)
    m.limits = pyo.Constraint(range(size), rule=lambda m, i: m.box.outputs[i] <= 1)
    m.cost = pyo.Objective(expr=-m.x[0] - m.x[1])
    return m


# Each case's model, and the smaller of its two sizes.
CASES: dict[str, tuple[Callable[[int], pyo.ConcreteModel], int]] = {
    "variables": (control, 3000),
    "rows": (limits, 3000),
    "outputs": (fit, 1000),
    "norm": (lambda size: fit(size, pyo.sqrt), 1000),
    "inputs": (diagonal, 3000),
    "blocks": (chain, 300),
    "stored": (valley, 300),
}


def store_runs(m: pyo.ConcreteModel, path: str, count: int) -> None:
    """A checkpoint with runs at random points, followed by those of a whole solve."""
    with Checkpoint(path, translate(m).problem) as checkpoint:
        for x in np.random.default_rng(0).normal(size=(count, len(m.x))):
            result = {"result": np.array([optimize.rosen(x)])}
            checkpoint.append(Record("box", "value", x, np.empty(0), result))
    pyo.SolverFactory("tunable_sqp").solve(m.clone(), checkpoint=path)


def measure(case: str, size: int) -> tuple[float, float]:
    """The solve's CPU seconds, and the megabytes that the model and the solve add to the peak."""
    make, solver = CASES[case][0], pyo.SolverFactory("tunable_sqp")
    solver.solve(make(10))
    memory, m = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, make(size)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/checkpoint"
        if case == "stored":
            store_runs(m, path, size)
        began = time.process_time()
        results = solver.solve(m, checkpoint=path if case in ("inputs", "stored") else None)
        seconds = time.process_time() - began
    pyo.assert_optimal_termination(results)
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) / 1024


if __name__ == "__main__":
    print("| case | sizes | seconds | ratio | MB | ratio |\n|---|---|---|---|---|---|")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in sys.argv[1:] or CASES:
            sizes = CASES[name][1], 10 * CASES[name][1]
            figures = np.array(list(pool.map(measure, [name] * 2, sizes))).T
            cells = [f"{small:.1f}, {large:.1f} | {large / small:.1f}" for small, large in figures]
            print(f"| {name} | {sizes[0]:,}, {sizes[1]:,} | {' | '.join(cells)} |", flush=True)
