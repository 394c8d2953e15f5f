"""Where a space's nodes lie, and what its basis functions are at any points, with no kernel."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from firedrake_models.problem.vectors import Array

Indices = NDArray[np.intp]


def is_nodal(space: Any) -> bool:
    """Whether the degrees of freedom are the values at points."""
    element = _scalar_element(space)
    if space.ufl_element().mapping() != "identity" or element.value_shape():
        return False
    if any(len(functional.get_point_dict()) != 1 for functional in element.dual_basis()):
        return False
    values = basis_values(space, _reference_nodes(space))
    return np.allclose(values, np.eye(len(values)))


def basis_values(space: Any, points: Array) -> Array:
    """A cell's scalar basis functions at points of the reference cell, a row for each point."""
    return _scalar_element(space).tabulate(0, points)[(0,) * points.shape[1]].T


def cell_nodes(space: Any) -> Indices:
    """A row of nodes for each cell that this rank holds, as the mesh's ``locate`` numbers them."""
    nodes, mesh = space.cell_node_map().values_with_halo, space.mesh().unique()
    if mesh.extruded:
        layers = np.arange(mesh.layers - 1)[:, None]
        nodes = (nodes[:, None] + layers * space.cell_node_map().offset).reshape(-1, nodes.shape[1])
    return nodes


def node_positions(space: Any) -> Array:
    """The coordinates of a nodal space's nodes that this rank owns."""
    coordinates, reference = space.mesh().unique().coordinates, _reference_nodes(space)
    geometry = coordinates.function_space()
    corners = coordinates.dat.data_ro_with_halos.reshape(geometry.node_count, -1)
    positions = np.zeros((space.node_count, corners.shape[1]))
    positions[cell_nodes(space)] = basis_values(geometry, reference) @ corners[cell_nodes(geometry)]
    return positions[: space.node_set.size]


def _reference_nodes(space: Any) -> Array:
    return np.array([next(iter(f.get_point_dict())) for f in _scalar_element(space).dual_basis()])


def _scalar_element(space: Any) -> Any:
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent
