"""The channel with a backward-facing step."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list

from firedrake_models.problem import Array

LENGTH = 8
STEP_LENGTH = 1
STEP_HEIGHT = 0.5
RECIRCULATION_END = 3


class Boundary(IntEnum):
    """Markers of the parts of the boundary."""

    INFLOW = 1
    OUTFLOW = 2
    STEP = 3
    TOP = 4
    BOTTOM = 5


class Region(IntEnum):
    """Markers of the cells: above the step's height, just behind the step, and further on."""

    UPPER = 1
    RECIRCULATION = 2
    DOWNSTREAM = 3


def step_grid(refinement: int) -> tuple[Array, Any]:
    """Vertices and triangles of a grid of 8r by 6r rectangles with the step cut out.

    Two thirds of the rows lie below the step's height. Each rectangle is split from its lower
    left corner to its upper right, so the grid of a multiple of r refines that of r.
    """
    if refinement < 1:
        raise ValueError(f"The refinement must be at least 1, not {refinement}.")
    lower_rows = np.linspace(0, STEP_HEIGHT, 4 * refinement + 1)
    upper_rows = np.linspace(STEP_HEIGHT, 1, 2 * refinement + 1)[1:]
    columns = np.linspace(0, LENGTH, LENGTH * refinement + 1)
    x, y = np.meshgrid(columns, np.concatenate([lower_rows, upper_rows]), indexing="ij")
    number = np.arange(x.size).reshape(x.shape)
    is_fluid = np.ones_like(number[1:, 1:], dtype=bool)
    is_fluid[: STEP_LENGTH * refinement, : 4 * refinement] = False
    lower_left, lower_right = number[:-1, :-1][is_fluid], number[1:, :-1][is_fluid]
    upper_left, upper_right = number[:-1, 1:][is_fluid], number[1:, 1:][is_fluid]
    corners = [lower_left, lower_right, upper_right, lower_left, upper_right, upper_left]
    used, triangles = np.unique(np.column_stack(corners).ravel(), return_inverse=True)
    return np.column_stack([x.ravel(), y.ravel()])[used], triangles.reshape(-1, 3)


def step_mesh(refinement: int, comm: Any = fd.COMM_WORLD) -> Any:
    """The mesh of ``step_grid``, with its boundaries and regions marked."""
    vertices, triangles = step_grid(refinement)
    plex = plex_from_cell_list(2, triangles, vertices, comm)
    plex.markBoundaryFaces("boundary_faces")
    plex.createLabel("Face Sets")
    plex.createLabel("Cell Sets")
    if plex.getStratumSize("boundary_faces", 1) > 0:
        for face in plex.getStratumIS("boundary_faces", 1).getIndices():
            centre = plex.computeCellGeometryFVM(face)[1]
            plex.setLabelValue("Face Sets", face, _boundary_at(*centre))
    for cell in range(*plex.getHeightStratum(0)):
        plex.setLabelValue("Cell Sets", cell, _region_at(*plex.computeCellGeometryFVM(cell)[1]))
    plex.removeLabel("boundary_faces")
    return fd.Mesh(plex, comm=comm)


def _boundary_at(x: float, y: float) -> Boundary:
    if np.isclose(x, 0):
        return Boundary.INFLOW
    if np.isclose(x, LENGTH):
        return Boundary.OUTFLOW
    if np.isclose(y, 1):
        return Boundary.TOP
    return Boundary.BOTTOM if np.isclose(y, 0) else Boundary.STEP


def _region_at(x: float, y: float) -> Region:
    if y > STEP_HEIGHT:
        return Region.UPPER
    return Region.RECIRCULATION if x < RECIRCULATION_END else Region.DOWNSTREAM
