"""The paper's figures and the fields for ParaView, from the finished rows."""

from __future__ import annotations

import io
from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from benchmarks.boussinesq.rows import PAPER_CASES, Results
from benchmarks.boussinesq.tables import LABELS
from firedrake_models.boussinesq import Boussinesq, figures
from firedrake_models.boussinesq.paraview import write_flow
from firedrake_models.full import FullModel

PICTURED_REYNOLDS = 200
COLOURS = {"sqp": "tab:gray", "paper-rom": "tab:orange", "tunable_sqp": "tab:blue"}
RACERS = {"tunable_sqp": "tab:blue", "ipopt-exact": "tab:red"}
MEASURES = {"constraint_violation": "constraint violation", "kkt_residual": "KKT residual"}
FLOOR = 1e-13
"""Where zeros are drawn on a logarithmic axis."""


def _panels(
    results: Results, rows: int, methods: Collection[str] = COLOURS
) -> tuple[Figure, list[tuple[Any, str, list[Any]]]]:
    """A column of axes for each Reynolds number, with each method's history."""
    figure = Figure(figsize=(10, 2.3 * rows + 0.8), layout="constrained")
    grid = figure.subplots(rows, len(PAPER_CASES), sharex="col", squeeze=False)
    histories = []
    for column, reynolds in zip(grid.T, PAPER_CASES, strict=True):
        column[0].set_title(f"Re = {reynolds}")
        for axes in column:
            axes.grid(alpha=0.3)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        for method in methods:
            if record := results.typical(f"re{reynolds}-{method}"):
                histories.append((column, method, record["history"]))
    return figure, histories


def _finish(figure: Figure, x_label: str, y_labels: list[str]) -> Figure:
    for axes, label in zip(figure.axes[:: len(PAPER_CASES)], y_labels, strict=True):
        axes.set_ylabel(label)
    for axes in figure.axes[-len(PAPER_CASES) :]:
        axes.set_xlabel(x_label)
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=len(COLOURS), frameon=False)
    return figure


def outer_figure(results: Results) -> Figure:
    """The first-order conditions and the merit function at the outer iterates."""
    measures = MEASURES | {"merit": "merit function"}
    figure, histories = _panels(results, len(measures))
    for column, method, history in histories:
        for axes, field in zip(column, measures, strict=True):
            values = np.array([iteration[field] for iteration in history], dtype=float)
            style = {"color": COLOURS[method], "label": LABELS[method], "markersize": 3.5}
            axes.plot(np.maximum(values, FLOOR), "o-", **style)
            axes.set_yscale("linear" if field == "merit" else "log")
    return _finish(figure, "outer iteration", list(measures.values()))


def inner_figure(results: Results) -> Figure:
    """The first-order conditions of the models, with large dots at the outer iterates."""
    figure, histories = _panels(results, len(MEASURES))
    for column, method, history in histories:
        if method == "sqp":
            continue
        points = [point for outer in history for point in (*outer["inner"], outer)]
        outer = [index for index, point in enumerate(points) if "inner" in point]
        for axes, field in zip(column, MEASURES, strict=True):
            values = np.maximum([point[field] for point in points], FLOOR)
            style = {"color": COLOURS[method], "linewidth": 0.8}
            axes.semilogy(values, ".-", markersize=3, label=LABELS[method], **style)
            axes.semilogy(outer, values[outer], "o", markersize=6, **style)
    return _finish(figure, "outer and inner iterations", list(MEASURES.values()))


def time_figure(results: Results) -> Figure:
    """How the default and IPOPT approach the solution on the clock."""
    figure, histories = _panels(results, 1, RACERS)
    for (axes,), method, history in histories:
        seconds = [iteration["seconds"] for iteration in history]
        errors = [max(iteration[field] for field in MEASURES) for iteration in history]
        label = method if method == "tunable_sqp" else LABELS[method]
        axes.semilogy(seconds, errors, "o-", color=RACERS[method], label=label, markersize=3.5)
    return _finish(figure, "seconds", ["KKT residual or violation"])


def flow_figures(results: Results) -> dict[str, Figure]:
    """The controls and flows of the pictured case. The fields are written for ParaView too."""
    unconstrained = results.get(f"re{PICTURED_REYNOLDS}-unconstrained")
    constrained = results.get(f"re{PICTURED_REYNOLDS}-tunable_sqp")
    if not (unconstrained and constrained):
        return {}
    optima = {
        "unconstrained": np.array(unconstrained["controls"]),
        "constrained": np.array(constrained["controls"]),
    }
    grashof, refinement = PAPER_CASES[PICTURED_REYNOLDS]
    problem = Boussinesq(PICTURED_REYNOLDS, grashof, refinement=refinement).problem
    model, states = FullModel(problem), {}
    for name, controls in {"uncontrolled": 0 * optima["constrained"], **optima}.items():
        model.value(controls)
        states[name] = problem.state.copy(deepcopy=True)
        write_flow(problem.state, results.folder / f"{name}.vtu")
    return {
        "controls": figures.control_figure(optima),
        "velocity": figures.velocity_figure(states),
        "temperature": figures.temperature_figure(states),
    }


def write_figures(results: Results) -> None:
    """Write each figure as a PNG with a palette, which keeps the files small."""
    drawn = {
        "mesh": figures.mesh_figure(2),
        "outer": outer_figure(results),
        "inner": inner_figure(results),
        "time": time_figure(results),
        **flow_figures(results),
    }
    for name, figure in drawn.items():
        stream = io.BytesIO()
        figure.savefig(stream, dpi=90)
        picture = Image.open(stream).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
        picture.save(results.folder / f"boussinesq-{name}.png", optimize=True)
