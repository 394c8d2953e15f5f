"""A design problem on a simulator whose accuracy can be tuned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Array = np.ndarray
# The outputs, their Jacobian or None, and the work that both took.
Run = tuple[Array, Any, float]


@dataclass
class Case:
    """Minimise ``objective(x, y)`` with each output y between its ``limits``.

    Attributes:
        kind: How it is declared: "levels", "cheap", "tolerance", "average" or "builder".
        simulate: ``simulate(x, fidelity)``, where that is a level, a tolerance or a scenario.
        fidelities: The levels or the scenarios. For a tolerance, the loose ones for a restart.
        prepare: Does what a model needs before a solve, and returns that work.
        builder: Makes a builder that adds its work to the list that it is given.
    """

    kind: str
    has_gradients: bool
    simulate: Callable[[Array, Any], Run]
    fidelities: Sequence[Any]
    start: Sequence[float]
    bounds: tuple[Any, Any]
    objective: Callable[[Any, Any], Any]
    limits: dict[int, tuple[float | None, float | None]]
    prepare: Callable[[], float] = field(default=lambda: 0.0)
    builder: Callable[[list[float]], Any] | None = None
