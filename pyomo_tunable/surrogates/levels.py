"""A simulator with a list of fidelities."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.fidelities import Fidelities, Rung, fingerprint, parts_for
from pyomo_tunable.surrogates.arguments import listed, numbers, require_functions

AtLevel = Callable[[Array, Any], Any]


class Levels(Fidelities):
    """Meshes, time steps or any other fidelities of one simulator.

    Without the block's ``value``, the last level is the truth.

    Args:
        simulate: ``simulate(x, level)``, the outputs.
        levels: Any objects, from the cheapest to the finest.
        costs: That of a run at each level, in any one unit. Without them, the runs are timed.
        jacobian: ``jacobian(x, level)``. Without it, models are fitted to the runs.
        error: ``error(x, level)``, an estimate of each output's error. Without it, the differences
            between the levels give one.
    """

    def __init__(
        self,
        simulate: AtLevel,
        levels: Iterable[Any],
        costs: Iterable[float] | None = None,
        jacobian: AtLevel | None = None,
        error: AtLevel | None = None,
    ) -> None:
        usage = "the functions simulate(x, level) and, if any, jacobian and error like it"
        require_functions("Levels", usage, simulate, jacobian, error)
        levels = listed("Levels", "levels", levels)
        prices = np.full(len(levels), np.nan)
        if costs is not None:
            prices = numbers("Levels", "costs", listed("Levels", "costs", costs), prices.shape)
            if (np.diff(prices) < 0).any() or not prices[-1]:
                raise ValueError(
                    f"Levels: costs must rise from the cheapest level to the finest: {costs!r:.60}."
                )
        functions = {"value": simulate, "jacobian": jacobian, "error": error}
        self.rungs = []
        for place, (level, price) in enumerate(zip(levels, prices.tolist(), strict=True)):
            is_plain = isinstance(level, int | float | str | np.number)
            name = f"level {level}" if is_plain else f"levels[{place}]"
            parts = parts_for("Levels", name, level, place, functions)
            self.rungs.append(Rung(name, {kind: [part] for kind, part in parts.items()}, price))
        self.finest = {
            "value": parts["value"],
            "jacobian": parts.get("jacobian"),
            "identity": f"{name} ({fingerprint(level)[:8]})",
        }
