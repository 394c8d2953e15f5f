"""Convergence against what it cost."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_tunable.report.history import History
from pyomo_tunable.report.text import printable

QUANTITIES = {
    "objective": "objective",
    "kkt_residual": "KKT residual",
    "constraint_violation": "constraint violation",
}
COSTS = {
    "simulations": "simulations",
    "surrogate_builds": "surrogate builds",
    "seconds": "time in seconds",
}
MARKERS = "osD^vP"
MOST_MARKERS = 40
# A logarithmic axis has no zero, so smaller residuals are drawn at this height.
FLOOR = 1e-16


def plot_convergence(run: Any, path: str | os.PathLike[str] | None = None) -> Any:
    """Plots the objective and the residuals against simulations and against time.

    Args:
        run: The results of a solve, its summary or history, a ``Comparison``, or a dict of runs
            by label.
        path: A file to save the figure in; its suffix chooses the format. Without it, the figure
            is pyplot's, so that a notebook or ``pyplot.show()`` displays it.

    Returns:
        The Matplotlib figure.
    """
    tables = {label: history.columns() for label, history in _histories(run).items()}
    if not any(table["iteration"] for table in tables.values()):
        raise ValueError("There is nothing to plot: no run got as far as its first iterate.")

    def occurs(column: str) -> bool:
        return any(any(table[column]) for table in tables.values())

    quantities = [name for name in QUANTITIES if name != "constraint_violation" or occurs(name)]
    # Without true functions there are no simulations, and the builds are what is expensive.
    costs = [*[name for name in ("simulations", "surrogate_builds") if occurs(name)][:1], "seconds"]
    figure = _figure((4.5 * len(costs), 0.8 + 2.2 * len(quantities)), managed=path is None)
    grid = figure.subplots(len(quantities), len(costs), sharex="col", sharey="row", squeeze=False)
    for row, quantity in zip(grid, quantities, strict=True):
        row[0].set_ylabel(QUANTITIES[quantity])
        for axes, cost in zip(row, costs, strict=True):
            _draw(axes, list(tables.values()), cost, quantity)
    for axes, cost in zip(grid[-1], costs, strict=True):
        axes.set_xlabel(COSTS[cost])
        axes.set_xlim(left=0)
        axes.locator_params(axis="x", nbins=6, integer=cost != "seconds")
    labels = [printable(label).replace("$", r"\$") for label in tables]
    figure.legend(grid[0, 0].lines, labels, loc="outside upper center", ncols=3, frameon=False)
    figure.align_ylabels()
    if path is not None:
        figure.savefig(path, dpi=150)
    return figure


def _draw(axes: Any, tables: list[dict[str, list[Any]]], cost: str, quantity: str) -> None:
    for position, table in enumerate(tables):
        heights = np.array(table[quantity])
        axes.plot(
            table[cost],
            heights if quantity == "objective" else np.maximum(heights, FLOOR),
            marker=MARKERS[position % len(MARKERS)],
            markersize=4,
            markevery=1 + heights.size // MOST_MARKERS,
            linewidth=1.3,
        )
    if quantity != "objective":
        axes.set_yscale("log")
    axes.grid(alpha=0.3)


def _figure(size: tuple[float, float], managed: bool) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("plot_convergence needs Matplotlib: pip install matplotlib") from error
    if not managed:
        return Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained")


def _histories(run: Any) -> dict[str, History]:
    if (history := _history(run)) is not None:
        return {history.solver: history}
    runs = run if isinstance(run, Mapping) else {}
    found = {
        str(label): history for label in runs if (history := _history(runs[label])) is not None
    }
    if not found or len(found) < len(runs):
        raise TypeError(
            "plot_convergence takes the results of tunable_sqp or tunable_ipopt, a History, a "
            f"Summary, a Comparison, or a dict of those by label; not this {type(run).__name__}."
        )
    return found


def _history(run: Any) -> History | None:
    """Pyomo's new interface keeps it in ``extra_info``, and the legacy one in ``solver``."""
    holders = (run, getattr(run, "extra_info", None), getattr(run, "solver", None))
    candidates = (run, *(getattr(holder, "history", None) for holder in holders))
    return next((found for found in candidates if isinstance(found, History)), None)
