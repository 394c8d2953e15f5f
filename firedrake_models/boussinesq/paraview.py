"""The flow as one VTU file for ParaView, through meshio."""

from __future__ import annotations

from pathlib import Path

import firedrake as fd
import meshio
import numpy as np

from firedrake_models.problem import Array

VTK_NODES = ((0, 0), (0, 1), (0, 2), (1, 2), (1, 0), (1, 1))
"""A quadratic triangle's nodes in VTK's order, as the dimension and number of their entities."""


def write_flow(state: fd.Function, path: Path) -> None:
    """Write velocity, pressure and temperature on quadratic triangles. All ranks must call."""
    mesh = state.function_space().mesh().unique()
    space = fd.VectorFunctionSpace(mesh, "CG", 2, dim=8)
    velocity, pressure, temperature = state.subfunctions
    columns = [*fd.SpatialCoordinate(mesh), 0, *velocity, 0, pressure, temperature]
    table = fd.Function(space).interpolate(fd.as_vector(columns)).dat.data_ro_with_halos
    entities = space.finat_element.entity_dofs()
    order = [entities[dimension][number][0] for dimension, number in VTK_NODES]
    pieces = mesh.comm.gather(table[space.cell_node_map().values[:, order]])
    if mesh.comm.rank == 0:
        _write(np.concatenate(pieces).reshape(-1, len(columns)), path)


def _write(table: Array, path: Path) -> None:
    """Each triangle has its own six rows of the table. Those at one point are merged."""
    _, first, nodes = np.unique(
        table[:, :3].round(10), axis=0, return_index=True, return_inverse=True
    )
    table = table[first]
    fields = {"velocity": table[:, 3:6], "pressure": table[:, 6], "temperature": table[:, 7]}
    meshio.write_points_cells(path, table[:, :3], {"triangle6": nodes.reshape(-1, 6)}, fields)
