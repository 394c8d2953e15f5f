"""Pictures of the mesh, the controls and the flow. They need Matplotlib and a single rank."""

from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import LinearTriInterpolator, Triangulation

from firedrake_models.boussinesq.controls import KNOTS, wall_temperature
from firedrake_models.boussinesq.mesh import (
    LENGTH,
    RECIRCULATION_END,
    STEP_HEIGHT,
    STEP_LENGTH,
    step_grid,
)
from firedrake_models.problem import Array


def mesh_figure(refinement: int) -> Figure:
    """The grid, with the regions of the objective and of the constraint."""
    figure = Figure(figsize=(10, 2.1), layout="constrained")
    axes = figure.subplots()
    vertices, triangles = step_grid(refinement)
    axes.triplot(*vertices.T, triangles, color="0.3", linewidth=0.4)
    for end, colour, label in (
        (LENGTH, "#fde3c0", "heat (constraint)"),
        (RECIRCULATION_END, "#a6cee3", "vorticity (objective) and heat"),
    ):
        size = (end - STEP_LENGTH, STEP_HEIGHT)
        axes.add_patch(Rectangle((STEP_LENGTH, 0), *size, color=colour, label=label, zorder=0))
    axes.set(aspect="equal", xlim=(0, LENGTH), ylim=(0, 1), title=f"Refinement {refinement}")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def control_figure(controls: Mapping[str, Array]) -> Figure:
    """The control on both walls, one panel for each named vector of controls."""
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = figure.subplots(1, len(controls), sharey=True, squeeze=False)[0]
    for axes, (title, values) in zip(panels, controls.items(), strict=True):
        for wall, knots in KNOTS.items():
            x = np.linspace(knots[0], knots[-1], 300)
            axes.plot(x, wall_temperature(values, wall)(x), label=f"{wall.name.lower()} wall")
        axes.set(title=title, xlabel="$x$")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("control $u$")
    panels[0].legend()
    return figure


def velocity_figure(states: Mapping[str, fd.Function]) -> Figure:
    """Streamlines and speed just behind the step, one panel for each named state."""
    figure = Figure(figsize=(7.5, 1.7 * len(states) + 0.3), layout="constrained")
    panels = figure.subplots(len(states), sharex=True, squeeze=False)[:, 0]
    x, y = np.linspace(STEP_LENGTH, RECIRCULATION_END, 160), np.linspace(0, STEP_HEIGHT, 60)
    velocities = []
    for state in states.values():
        grid, values = _at_vertices(state.subfunctions[0])
        velocities.append(
            [LinearTriInterpolator(grid, part)(*np.meshgrid(x, y)).filled(0) for part in values.T]
        )
    fastest = max(np.hypot(*velocity).max() for velocity in velocities)
    levels = MaxNLocator(12).tick_values(0, fastest)
    for axes, title, velocity in zip(panels, states, velocities, strict=True):
        shading = axes.contourf(x, y, np.hypot(*velocity), levels, cmap="YlGnBu")
        axes.streamplot(x, y, *velocity, color="0.15", linewidth=0.5, density=0.8, arrowsize=0.7)
        axes.set(aspect="equal", title=title, xlim=x[[0, -1]], ylim=y[[0, -1]])
    figure.colorbar(shading, ax=panels, label="speed", format="%.2f", aspect=35)
    return figure


def temperature_figure(states: Mapping[str, fd.Function]) -> Figure:
    """The temperature in the whole channel, one panel for each named state."""
    figure = Figure(figsize=(10, 1.45 * len(states) + 0.2), layout="constrained")
    panels = figure.subplots(len(states), sharex=True, squeeze=False)[:, 0]
    fields = [_at_vertices(state.subfunctions[2]) for state in states.values()]
    everywhere = np.concatenate([values for _, values in fields])
    levels = MaxNLocator(20).tick_values(everywhere.min(), everywhere.max())
    for axes, title, (grid, values) in zip(panels, states, fields, strict=True):
        shading = axes.tricontourf(grid, values, levels, cmap="inferno")
        axes.set(aspect="equal", title=title, facecolor="0.6")
    figure.colorbar(shading, ax=panels, label="temperature", format="%.2f", aspect=35)
    return figure


def _at_vertices(function: fd.Function) -> tuple[Triangulation, Array]:
    mesh = function.function_space().mesh()
    space = fd.FunctionSpace(mesh, function.ufl_element().reconstruct(degree=1))
    coordinates = mesh.coordinates
    x, y = coordinates.dat.data_ro.T
    grid = Triangulation(x, y, coordinates.cell_node_map().values)
    return grid, fd.Function(space).interpolate(function).dat.data_ro
