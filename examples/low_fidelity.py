"""Shape a radiating fin, with a coarse mesh as the surrogate of a fine one.

The fin's temperature solves  -(a T')' + T + T**4 / 2 = 0  on (0, 1), with a unit heat flux at the
root and none at the tip. The inputs are the logarithm of the thickness a at a few stations.
"""

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from pyomo_tunable import EvaluationError, LowFidelity, TunableBlock, compare

Array = NDArray[np.float64]
STATIONS = np.linspace(0, 1, 6)


class Fin:
    """Finite differences on a uniform mesh. The outputs are the temperatures at root and tip."""

    def __init__(self, cells: int) -> None:
        self.width = 1 / cells
        middles = (np.arange(cells) + 0.5) * self.width
        self.hats = np.array([np.interp(middles, STATIONS, unit) for unit in np.eye(STATIONS.size)])
        self.areas = self.width * np.r_[0.5, np.ones(cells - 1), 0.5]

    def value(self, shape: Array) -> Array:
        return self.solve(shape)[0][[0, -1]]

    def jacobian(self, shape: Array) -> Array:
        temperature, flux, matrix = self.solve(shape)
        loads = np.diff(flux * self.hats, prepend=0, append=0)
        return solveh_banded(matrix, loads.T)[[0, -1]]

    def solve(self, shape: Array) -> tuple[Array, Array, Array]:
        """The temperature by Newton's method, the flux between nodes, and Newton's matrix."""
        conductance = np.exp(shape @ self.hats) / self.width
        temperature = np.ones(self.areas.size)
        for _ in range(50):
            flux = conductance * np.diff(temperature)
            loss = self.areas * (temperature + temperature**4 / 2)
            residual = loss - np.diff(flux, prepend=-1, append=0)
            diagonal = self.areas * (1 + 2 * temperature**3) + np.convolve(conductance, [1, 1])
            matrix = np.array([np.r_[0, -conductance], diagonal])
            step = solveh_banded(matrix, residual)
            temperature = temperature - step
            if np.abs(step).max() < 1e-13:
                return temperature, flux, matrix
        raise EvaluationError("Newton's method did not converge.")


def fin_model(fine: Fin, surrogate: LowFidelity) -> pyo.ConcreteModel:
    """The coolest root for a given amount of metal, with the tip kept below a limit."""
    m = pyo.ConcreteModel()
    m.shape = pyo.Var(range(STATIONS.size), bounds=(-5, 2), initialize=-1.0)
    m.fin = TunableBlock(
        inputs=m.shape,
        outputs=["root", "tip"],
        value=fine.value,
        jacobian=fine.jacobian,
        surrogate=surrogate,
    )
    m.root = pyo.Objective(expr=m.fin.outputs["root"])
    m.tip = pyo.Constraint(expr=m.fin.outputs["tip"] <= 0.45)
    m.metal = pyo.Constraint(expr=sum(map(pyo.exp, m.shape.values())) <= 0.3 * STATIONS.size)
    return m


if __name__ == "__main__":
    coarse = Fin(cells=40)
    model = fin_model(Fin(cells=2000), LowFidelity(coarse.value, coarse.jacobian))
    exact = ("tunable_sqp", {"use_surrogates": False})
    print(compare(model, {"with the coarse mesh": "tunable_sqp", "fine mesh alone": exact}))
