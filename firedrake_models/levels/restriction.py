"""Carries a simulator's inputs to a coarse problem, by averages."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from firedrake_models.levels.fields import Field
from firedrake_models.problem import Array, global_values

BALANCING_STEPS = 30  # a cap on the cost; the rows are normalised exactly afterwards


class NoNodes(ValueError):
    """A field's degrees of freedom are not its values at points."""


def restriction(fine: Sequence[Field], coarse: Sequence[Field]) -> sparse.csr_array:
    """The matrix of weighted averages that gives a coarse problem's inputs from the fine ones.

    Averages keep a field within its bounds. Consecutive controls of one kind are taken as a
    sequence in time where the coarse problem has another number of them.
    """
    runs = [[list(run) for _, run in groupby(fields, _kind)] for fields in (fine, coarse)]
    if [_kind(run[0]) for run in runs[0]] != [_kind(run[0]) for run in runs[1]]:
        raise ValueError("its controls are of other kinds or shapes, or in another order")
    blocks, known = [], dict[tuple[Field, Field], Any]()
    for sources, targets in zip(*runs, strict=True):
        shares = _overlaps(len(sources), len(targets))
        if sources[0] is Field.NUMBER:
            blocks.append(sparse.csr_array(shares))
            continue
        rows: list[list[Any]] = [[None] * len(sources) for _ in targets]
        for row, column in zip(*np.nonzero(shares), strict=True):
            pair = sources[column], targets[row]
            if pair not in known:
                known[pair] = _means(*pair)
            rows[row][column] = shares[row, column] * known[pair]
        blocks.append(sparse.block_array(rows))
    return sparse.block_diag(blocks, format="csr")


def _kind(field: Field) -> Any:
    return None if field.space is None else [part.value_shape for part in field.space]


def _overlaps(fine: int, coarse: int) -> Array:
    """The share of each of ``coarse`` equal intervals that each of ``fine`` such covers."""
    starts, ends = np.arange(fine) * coarse, np.arange(coarse)[:, None] * fine
    return np.maximum(np.minimum(starts + coarse, ends + fine) - np.maximum(starts, ends), 0) / fine


def _means(fine: Field, coarse: Field) -> Any:
    """An average over cells would hide a thin layer at a boundary on which the field acts."""
    means = _averages(fine, coarse)
    if fine.trace is None or coarse.trace is None or not fine.trace.mass.any():
        return means
    outside = sparse.diags_array(1.0 * (coarse.trace.mass > 0))
    return means - outside @ means + outside @ _averages(fine.trace, coarse.trace)


def _averages(fine: Field, coarse: Field) -> Any:
    """Each coarse value as the mean of the fine ones under its hat function."""
    if fine.space == coarse.space:
        return sparse.eye_array(fine.size)
    entries = []
    for (sources, points), (targets, nodes) in zip(
        _nodes(fine.space), _nodes(coarse.space), strict=True
    ):
        # Discontinuous elements have several nodes in one place.
        _, first, place = np.unique(
            np.round(nodes / (np.ptp(nodes) or 1.0), 10),
            return_index=True,
            return_inverse=True,
            axis=0,
        )
        mass, room = (
            fine.volumes[sources[:, 0]],
            np.bincount(place.ravel(), coarse.volumes[targets[:, 0]]),
        )
        weights = _balanced(sparse.csr_array(_hat_functions(nodes[first], points).T), room, mass)
        lonely = np.flatnonzero(weights.sum(axis=1) == 0)
        if lonely.size:
            acting = np.flatnonzero(mass)
            nearest = acting[KDTree(points[acting]).query(nodes[first[lonely]])[1]]
            weights += sparse.csr_array((mass[nearest], (lonely, nearest)), shape=weights.shape)
        means = sparse.csr_array(weights / weights.sum(axis=1)[:, None])[place.ravel()].tocoo()
        for source, target in zip(sources.T, targets.T, strict=True):
            entries.append((means.data, target[means.row], source[means.col]))
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((data, (rows, columns)), shape=(coarse.size, fine.size))


def _balanced(weights: Any, rows: Any, columns: Array) -> Any:
    """``weights`` scaled towards these sums of its rows and columns, by Sinkhorn's iteration.

    Averages then keep a field's integral. Otherwise fine details would change the coarse field's
    smooth part, on which a simulation depends most.
    """
    right = columns
    for _ in range(BALANCING_STEPS):
        left = rows / np.maximum(weights @ right, np.finfo(float).tiny ** 0.25)
        right = columns / np.maximum(left @ weights, np.finfo(float).tiny ** 0.25)
    return sparse.csr_array(weights * np.where(rows > 0, left, 1.0)[:, None] * right)


def _nodes(space: Any) -> list[tuple[Any, Array]]:
    """For each part of a space: its nodes' positions among the inputs, and their coordinates."""
    mesh = space.mesh().unique()
    numbering = fd.Function(space)
    with numbering.dat.vec_wo as vector:
        vector.array[:] = np.arange(*vector.getOwnershipRange())
    parts = []
    for part in numbering.subfunctions:
        element = part.ufl_element()
        element = element.sub_elements[0] if element.sub_elements else element
        if element.reference_value_shape or element.mapping() != "identity":
            raise NoNodes(f"a control on {element.family()} elements has no values at nodes")
        places = fd.Function(fd.VectorFunctionSpace(mesh, element))
        points = global_values(places.interpolate(fd.SpatialCoordinate(mesh)))
        points = points.reshape(-1, mesh.geometric_dimension)
        parts.append((global_values(part).astype(int).reshape(len(points), -1), points))
    return parts


def _hat_functions(nodes: Array, points: Array) -> Any:
    """Linear interpolation from ``nodes`` to ``points``, and the nearest node's value outside."""
    count, dimension = points.shape
    corners, weights = np.zeros((count, dimension + 1), dtype=int), np.zeros((count, dimension + 1))
    inside = np.zeros(count, dtype=bool)
    if dimension == 1 and len(nodes) > 1:
        position = np.interp(points[:, 0], nodes[:, 0], np.arange(len(nodes)))
        left = np.minimum(position.astype(int), len(nodes) - 2)
        corners, inside[:] = left[:, None] + [0, 1], True
        weights = np.column_stack([left + 1 - position, position - left])
    elif dimension > 1 and (cells := _triangulation(nodes)) is not None:
        found = cells.find_simplex(points, tol=1e-6)
        inside = found >= 0
        maps = cells.transform[found[inside]]
        local = np.einsum("pij,pj->pi", maps[:, :-1], points[inside] - maps[:, -1])
        corners[inside] = cells.simplices[found[inside]]
        weights[inside] = np.maximum(np.column_stack([local, 1 - local.sum(axis=1)]), 0.0)
    corners[~inside, 0], weights[~inside, 0] = KDTree(nodes).query(points[~inside])[1], 1.0
    rows = np.repeat(np.arange(count), dimension + 1)
    weights[weights < 1e-5] = 0.0
    return sparse.csr_array((weights.ravel(), (rows, corners.ravel())), shape=(count, len(nodes)))


def _triangulation(nodes: Array) -> Delaunay | None:
    try:
        return Delaunay(nodes)
    except QhullError:  # too few nodes, or all in one plane
        return None
