"""Small problems on which a solver is easily misled, each with its known minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_tunable import TunableBlock

FREE = (None, None)


class Trap(NamedTuple):
    """``outputs(x)`` gives the objective, and then constraints that are at most 0.

    It is plain algebra unless ``digits`` is given; then a block of values, rounded to that many.
    With ``is_boxed`` it is a block with a Jacobian. Unless ``is_fitted``, values are differenced.
    """

    outputs: Callable[[Any], list[Any]]
    start: list[float]
    bounds: tuple[float | None, float | None]
    minimum: float
    digits: int | None = None
    is_boxed: bool = False
    is_fitted: bool = True


TRAPS = {
    "lands on a maximum": Trap(lambda x: [(x[0] ** 2 - 1) ** 2], [3], FREE, 0, is_boxed=True),
    "stays on a ridge": Trap(
        lambda x: [(x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2], [2, 0], FREE, 0, is_boxed=True
    ),
    "starts at almost zero": Trap(
        lambda x: [1 + (x[0] / 1e7 - 0.4) ** 2 + (x[1] - 1) ** 2],
        [1e-6, 2],
        (0, None),
        1,
        is_boxed=True,
    ),
    "differenced from almost zero": Trap(
        lambda x: [1 + (x[0] / 1e7 - 0.4) ** 2 + (x[1] - 1) ** 2],
        [1e-6, 2],
        (0, None),
        1,
        digits=17,
        is_fitted=False,
    ),
    "saddle off the axes": Trap(
        lambda x: [(x[0] + x[1] - 2) ** 2 + ((x[0] - x[1]) ** 2 - 1) ** 2], [3, 3], FREE, 0
    ),
    "peak of the violation": Trap(
        lambda x: [x[0] ** 2 + 2 * x[1] ** 2, 1 - x[0] ** 2 - x[1] ** 2],
        [0, 0],
        FREE,
        1,
        is_boxed=True,
    ),
    "distant constraint": Trap(
        lambda x: [x[0] / 1e12 + x[1], 1 - x[0] / 1e12, 1 - x[1], x[0] - 1e15 * x[1]],
        [1e-3, 1],
        (0, None),
        2,
        is_boxed=True,
    ),
    "too small to mend a violation": Trap(
        lambda x: [
            (x[0] / 1e9) ** 2 + (x[1] - 1) ** 2,
            1 - (x[0] / 1e9) ** 2 - 0.5 * x[1] / (1 + x[1] ** 2),
        ],
        [1, 2],
        (0, None),
        0.75,
        is_boxed=True,
    ),
    "far below its start": Trap(
        lambda x: [x[0] / 4e-9 + 4 / (1 + x[0] / 4e-9) - 1], [1e-4], (0, 1), 2, digits=17
    ),
    "fades away": Trap(
        lambda x: [np.exp(-x[0] * x[1]) + np.exp(-x[1] - x[2])], [1, 1, 1], FREE, 0, is_boxed=True
    ),
    "coarse constraint": Trap(
        lambda x: [x[0] + x[1], round(0.02 / (x[0] * x[1]), 6) - 0.005],
        [1, 1],
        (0.5, 5),
        4,
        digits=17,
    ),
    "slight effect in six digits": Trap(
        lambda x: [300 + (x[0] - 1) ** 2 + 50 * (x[1] / 1e4 - 1) ** 2],
        [2, 0.01],
        (0, None),
        300,
        digits=6,
    ),
}


def escapes(name: str) -> tuple[bool, int]:
    """Whether the solver ends as optimal at the minimum, and its simulations."""
    trap, m = TRAPS[name], pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(trap.start)), initialize=dict(enumerate(trap.start)), bounds=trap.bounds
    )

    def value(x: np.ndarray) -> list[float]:
        return [float(f"{y:.{trap.digits or 17}g}") for y in trap.outputs(x)]

    def jacobian(x: np.ndarray) -> np.ndarray:  # by complex steps
        return np.imag([trap.outputs(x + step) for step in 1e-100j * np.eye(x.size)]).T * 1e100

    if trap.is_boxed or trap.digits:
        names = range(len(trap.outputs(trap.start)))
        m.box = TunableBlock(m.x, names, value, None if trap.digits else jacobian)
        outputs = list(m.box.outputs.values())
    else:
        outputs = trap.outputs(m.x)
    m.cost = pyo.Objective(expr=outputs[0])
    m.limits = pyo.Constraint(range(1, len(outputs)), rule=lambda m, i: outputs[i] <= 0)
    solver = pyo.SolverFactory("tunable_sqp")
    found = solver.solve(m, max_evaluations=300, use_surrogates=trap.is_fitted).solver
    is_right = found.reason == "optimal" and abs(pyo.value(m.cost) - trap.minimum) <= 2e-3
    return bool(is_right and found.constraint_violation <= 1e-8), found.simulations
