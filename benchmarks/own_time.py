"""The solver's own CPU time for each run of a simulator without gradients.

python -m benchmarks.own_time
"""

import logging
import time

import numpy as np
import pyomo.environ as pyo

from pyomo_tunable import TunableBlock

SHAPES = ((10, 2), (30, 2), (100, 2), (10, 100), (10, 1_000), (10, 10_000))
MOST_RUNS = 500


def model(inputs: int, outputs: int) -> pyo.ConcreteModel:
    """With two outputs, a smooth function and a constraint; with more, a least-squares fit."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(inputs), initialize=1.0)
    best = np.linspace(0.5, 2, inputs)
    if outputs == 2:
        m.box = TunableBlock(m.x, range(2), lambda x: [np.cosh(x - best).sum(), x @ x])
        m.cost = pyo.Objective(expr=m.box.outputs[0])
        m.limit = pyo.Constraint(expr=m.box.outputs[1] <= inputs)
    else:
        mixing = np.random.default_rng(0).normal(size=(outputs, inputs)) / inputs
        m.box = TunableBlock(m.x, range(outputs), lambda x: np.expm1(mixing @ (x - best)))
        m.cost = pyo.Objective(expr=sum(y**2 for y in m.box.outputs.values()))
    return m


def row(inputs: int, outputs: int) -> str:
    """One solve. The simulators cost next to nothing, so all its time counts as the solver's."""
    m = model(inputs, outputs)
    began = time.process_time()
    found = pyo.SolverFactory("tunable_sqp").solve(m, max_evaluations=MOST_RUNS).solver
    each = 1e3 * (time.process_time() - began) / found.simulations
    return f"| {inputs} | {outputs:,} | {found.simulations} | {each:.0f} |"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    row(2, 2)  # the first solve loads libraries
    print("| inputs | outputs | runs | ms a run |\n|---|---|---|---|")
    for shape in SHAPES:
        print(row(*shape), flush=True)
