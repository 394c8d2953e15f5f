"""A slow simulator without a Jacobian, run side by side on a pool of processes."""

import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from pyomo_tunable import TunableBlock, compare

LINKS = 6


# A pool sends the function to its workers by name, so it stands at the top of a module.
def simulate(angles: NDArray[np.float64]) -> list[float]:
    """A chain of unit links: its potential energy, and where its end is."""
    time.sleep(0.02)  # as if waiting for an external program
    heights = np.cumsum(np.sin(angles))
    return [np.sum(heights - np.sin(angles) / 2), np.sum(np.cos(angles)), heights[-1]]


def chain_model() -> pyo.ConcreteModel:
    """The chain hangs between two hooks at the same height. There is no Jacobian."""
    m = pyo.ConcreteModel()
    m.angles = pyo.Var(range(LINKS), initialize=dict(enumerate(np.linspace(-1, 1, LINKS))))
    m.chain = TunableBlock(inputs=m.angles, outputs=["energy", "span", "height"], value=simulate)
    m.energy = pyo.Objective(expr=m.chain.outputs["energy"])
    m.span = pyo.Constraint(expr=m.chain.outputs["span"] == 0.75 * LINKS)
    m.level = pyo.Constraint(expr=m.chain.outputs["height"] == 0)
    return m


if __name__ == "__main__":
    with ProcessPoolExecutor(max_workers=LINKS) as pool:
        solvers: dict = {
            "one by one": ("tunable_sqp", {}),
            "on a pool": ("tunable_sqp", {"executor": pool}),
        }
        print(compare(chain_model(), solvers))
