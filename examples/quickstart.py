"""Share a power budget among six UV lamps so that the fewest germs in a water channel survive."""

import numpy as np
import pyomo.environ as pyo

from pyomo_tunable import Request, Surrogate, TunableBlock, compare

LAMPS = np.array([0.05, 0.2, 0.3, 0.55, 0.7, 0.9])  # their places across the channel


def simulate(power: np.ndarray, paths: int = 200_000) -> tuple[float, np.ndarray]:
    """The share of germs that survive, over many paths past the lamps, and its gradient."""
    exposure = 1 / (0.1 + 10 * ((np.arange(paths)[:, None] + 0.5) / paths - LAMPS) ** 2)
    survivors = np.exp(-exposure @ power)
    return survivors.mean(), -survivors @ exposure / paths


def build(request: Request) -> Surrogate:
    """A simulation of 500 paths, shifted and tilted to agree with the true one at request.x."""
    assert request.exact is not None
    center, (value, gradient) = request.x, simulate(request.x, 500)
    shift, tilt = request.exact.value(center) - value, request.exact.jacobian(center) - gradient
    return Surrogate(
        value=lambda x: simulate(x, 500)[0] + shift + tilt @ (x - center),
        jacobian=lambda x: simulate(x, 500)[1] + tilt,
        error=lambda x: np.sum((x - center) ** 2),  # Taylor's remainder, up to its constant
    )


m = pyo.ConcreteModel()
m.power = pyo.Var(range(6), bounds=(0, 1), initialize=0.05)
m.channel = TunableBlock(m.power, ["survivors"], value=lambda x: simulate(x)[0],
                         jacobian=lambda x: simulate(x)[1], surrogate=build)  # fmt: skip
m.germs = pyo.Objective(expr=pyo.log(m.channel.outputs["survivors"]))
m.budget = pyo.Constraint(expr=sum(m.power.values()) <= 1.5)
print(compare(m, ["tunable_sqp", ("tunable_sqp", {"use_surrogates": False}), "tunable_ipopt"]))
pyo.assert_optimal_termination(pyo.SolverFactory("tunable_sqp").solve(m, tee=True))
m.power.display()
