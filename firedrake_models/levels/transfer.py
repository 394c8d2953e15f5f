"""Carries states from one mesh to another, and residuals back."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from firedrake_models.full import FullModel, multiply
from firedrake_models.problem import Array, set_local_values
from firedrake_models.problem.points import (
    Indices,
    basis_values,
    cell_nodes,
    is_nodal,
    node_positions,
)


class Lift:
    """Interpolation from one model's states to another's, on meshes that need not be nested.

    Arrays hold this rank's rows, and calls are collective. From a model to itself nothing changes.
    """

    def __init__(self, source: FullModel, target: FullModel) -> None:
        self._source, self._target = source, target

    def state(self, state: Array) -> Array:
        """A first guess: ``state`` where the source's mesh reaches, and else the target's own."""
        is_covered = np.concatenate([part.is_covered for part in self._parts])
        is_covered &= self._target.assembler.free_rows
        return np.where(is_covered, self.up(state), self._target.problem.initial_state)

    def up(self, block: Array) -> Array:
        """Changes of the state, or adjoints. They are zero outside, and on Dirichlet rows."""
        if self._source is self._target:
            return block
        pieces = zip(self._parts, self._source.assembler.field_rows, strict=True)
        lifted = np.concatenate([part.up(block[rows]) for part, rows in pieces])
        lifted[~self._target.assembler.free_rows] = 0.0
        return lifted

    def down(self, block: Array) -> Array:
        """The transpose of ``up``, for residuals."""
        if self._source is self._target:
            return block
        pieces = zip(self._parts, self._target.assembler.field_rows, strict=True)
        return np.concatenate([part.down(block[rows]) for part, rows in pieces])

    @cached_property
    @no_annotations
    def _parts(self) -> list[_Part]:
        located: dict[Any, Any] = {}
        spaces = zip(self._source.problem.space, self._target.problem.space, strict=True)
        return [_Part(old.collapse(), new.collapse(), located) for old, new in spaces]


def compile_locator(mesh: Any) -> None:
    """Compiles what a transfer from ``mesh`` needs."""
    mesh.locate_cells_ref_coords_and_dists(np.zeros((1, mesh.geometric_dimension)))


class _Part:
    """One field's interpolation, as a product of matrices.

    Elements whose degrees of freedom are not values at points go by way of discontinuous Lagrange
    elements. A field that Firedrake cannot interpolate into is not carried.
    """

    def __init__(self, source: Any, target: Any, located: dict[Any, Any]) -> None:
        self._rows = [space.dof_dset.size * space.block_size for space in (source, target)]
        self._matrices: list[PETSc.Mat] = []
        self.is_covered = np.zeros(self._rows[1], dtype=bool)
        with suppress(NotImplementedError):
            old, new = _nodal(source), _nodal(target)
            if (key := (_scalar(old), _scalar(new))) not in located:
                located[key] = _weights(old, new)
            nodes, weights = located[key]
            self._matrices = [
                *_within_mesh(source, old),
                _between_meshes(old, new, nodes, weights),
                *_within_mesh(new, target, is_mean=True),
            ]
            self.is_covered[:] = new is not target or weights.any(axis=1).repeat(new.block_size)

    def up(self, block: Array) -> Array:
        for matrix in self._matrices:
            block = multiply(matrix, block)
        return block if self._matrices else np.zeros((self._rows[1], *block.shape[1:]))

    def down(self, block: Array) -> Array:
        for matrix in reversed(self._matrices):
            block = multiply(matrix, block, transpose=True)
        return block if self._matrices else np.zeros((self._rows[0], *block.shape[1:]))


def _scalar(space: Any) -> Any:
    element = space.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def _nodal(space: Any) -> Any:
    """The space itself if its degrees of freedom are values at points, else one that holds it."""
    if is_nodal(space):
        return space
    mesh, degree = space.mesh().unique(), int(np.max(space.ufl_element().embedded_superdegree))
    if space.value_shape:
        return fd.TensorFunctionSpace(mesh, "DG", degree, shape=space.value_shape)
    return fd.FunctionSpace(mesh, "DG", degree)


def _within_mesh(source: Any, target: Any, is_mean: bool = False) -> list[PETSc.Mat]:
    """From a discontinuous space each cell adds its own value to a node, so it ``is_mean``."""
    if source is target:
        return []
    matrix = fd.assemble(fd.interpolate(fd.TrialFunction(source), target), mat_type="aij").petscmat
    if is_mean:
        shares, cells = matrix.createVecLeft(), np.bincount(cell_nodes(target).ravel())
        shares.array[:] = 1 / cells[: target.node_set.size].repeat(target.block_size)
        matrix.diagonalScale(shares)
    return [matrix]


def _weights(source: Any, target: Any) -> tuple[Indices, Array]:
    """For each node of the target on this rank: the source's nodes around it, and their weights.

    A node is sent only to the ranks whose part of the source's mesh lies around it.
    """
    comm, mesh = source.comm, source.mesh().unique()
    points = node_positions(target)
    corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, points.shape[1])
    lower, upper = corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)
    margin = np.ptp(corners, axis=0).max() / 10 if len(corners) else 0.0
    asked = [
        np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
        for low, high in comm.allgather((lower - margin, upper + margin))
    ]
    questions = comm.alltoall([points[rows] for rows in asked])
    answers = _locate(source, np.vstack(questions))
    cuts = np.cumsum([len(question) for question in questions])[:-1]
    answers = comm.alltoall(list(zip(*(np.split(part, cuts) for part in answers), strict=True)))

    width = answers[0][1].shape[1]
    least = np.full(len(points), np.inf)
    nodes, weights = np.zeros((len(points), width), dtype=np.intp), np.zeros((len(points), width))
    for rows, (distances, their_nodes, their_weights) in zip(asked, answers, strict=True):
        is_nearer = distances < least[rows]
        rows = rows[is_nearer]
        least[rows] = distances[is_nearer]
        nodes[rows], weights[rows] = their_nodes[is_nearer], their_weights[is_nearer]
    return nodes, weights


def _locate(space: Any, points: Array) -> Any:
    """Each point's distance from this rank's cells, and the nearest cell's nodes and weights."""
    mesh, size = space.mesh().unique(), space.block_size
    numbers = fd.Function(space)
    first = space.comm.exscan(space.node_set.size) or 0
    set_local_values(numbers, np.arange(first, first + space.node_set.size).repeat(size))
    numbering = numbers.dat.data_ro_with_halos.reshape(-1, size)[:, 0].astype(np.intp)
    # The extra point keeps a rank without questions in step, as the locator compiles collectively.
    padded = np.vstack([points, np.zeros(points.shape[1])])
    cells, places, distances = (a[:-1] for a in mesh.locate_cells_ref_coords_and_dists(padded))
    is_found, around = cells >= 0, cell_nodes(space)
    nodes = np.zeros((len(points), around.shape[1]), dtype=np.intp)
    weights = np.zeros(nodes.shape)
    if is_found.any():
        nodes[is_found] = numbering[around[cells[is_found]]]
        weights[is_found] = basis_values(space, places[is_found][:, : mesh.topological_dimension])
    return np.where(is_found, distances, np.inf), nodes, weights


def _between_meshes(source: Any, target: Any, nodes: Indices, weights: Array) -> PETSc.Mat:
    size = source.block_size
    columns = nodes[:, None] * size + np.arange(size)[:, None]
    starts = np.arange(len(nodes) * size + 1) * nodes.shape[1]
    entries = weights.repeat(size, axis=0).ravel(), columns.ravel(), starts
    own = sparse.csr_array(entries, shape=(len(nodes) * size, source.dim()))
    own.sum_duplicates()
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    sizes = (own.shape[0], target.dim()), (source.node_set.size * size, source.dim())
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=source.comm)
