"""A mean over scenarios, whose cheap models are subsets of them.

The subsets are nested priority samples: Duffield, Lund and Thorup, "Priority sampling for
estimation of arbitrary subset sums". Multiples of the golden ratio stand in for random numbers, so
each subset is spread evenly over the list, however that is sorted.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.fidelities import Fidelities, Mean, Rung, fingerprint, parts_for
from pyomo_tunable.surrogates.arguments import listed, numbers, require_functions

# Fewer scenarios give no standard error worth the name.
SMALLEST_SUBSET = 8
GOLDEN_RATIO = (5**0.5 - 1) / 2

InScenario = Callable[[Array, Any], Any]


class Average(Fidelities):
    """The weighted mean of a simulator's outputs over scenarios or seeds.

    Args:
        simulate: ``simulate(x, scenario)``, the outputs in one scenario.
        scenarios: Any objects; or a DataFrame, whose rows are passed.
        jacobian: ``jacobian(x, scenario)``. Without it, models are fitted to the means.
        weights: One for each scenario, in any unit. Without them, all count alike.
    """

    def __init__(
        self,
        simulate: InScenario,
        scenarios: Iterable[Any],
        jacobian: InScenario | None = None,
        weights: Iterable[float] | None = None,
    ) -> None:
        usage = "the functions simulate(x, scenario) and, if any, jacobian(x, scenario)"
        require_functions("Average", usage, simulate, jacobian)
        scenarios = listed("Average", "scenarios", scenarios)
        shares = np.ones(len(scenarios))
        if weights is not None:
            weights = listed("Average", "weights", weights)
            shares = numbers("Average", "weights", weights, shares.shape)
        if not shares.any():
            raise ValueError("Average: all weights are zero.")
        shares /= shares.sum()
        places = np.flatnonzero(shares)
        priorities = shares[places] / ((places + 1) * GOLDEN_RATIO % 1)
        order = np.argsort(-priorities, kind="stable")
        places, priorities = places[order], np.append(priorities[order], 0.0)
        functions = {"value": simulate, "jacobian": jacobian}
        calls = [
            parts_for("Average", f"scenario {place}", scenarios[place], place, functions)
            for place in places.tolist()
        ]

        def subset(size: int) -> Rung:
            own = shares[places[:size]]
            raised = np.maximum(own, priorities[size])
            return Rung(
                f"{size} scenarios",
                {kind: [call[kind] for call in calls[:size]] for kind in calls[0]},
                cost=float(size),
                accuracy=np.sqrt(1 / size - 1 / len(calls)),
                weights=raised / raised.sum(),
                variances=raised * (raised - own) / raised.sum() ** 2,
            )

        sizes = SMALLEST_SUBSET * 2 ** np.arange(len(calls).bit_length())
        self.rungs = [subset(size) for size in [*sizes[sizes <= len(calls) / 2], len(calls)]]
        digest = fingerprint([scenarios, [f"{share:.12g}" for share in shares]])[:8]
        self.finest = {
            "value": Mean(self.rungs[-1], "value"),
            "jacobian": jacobian and Mean(self.rungs[-1], "jacobian"),
            "identity": f"mean of {len(scenarios)} scenarios ({digest})",
        }
