"""A reduced basis with its own columns for each field of a mixed space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firedrake_models.problem import Array
from firedrake_models.snapshots import orthonormalise

NEGLIGIBLE_PART = 1e-11
"""A field with a smaller share of a snapshot's length holds only rounding error."""


@dataclass(frozen=True)
class Basis:
    """This rank's rows of the basis vectors, and the columns that are nonzero in each field."""

    vectors: Array
    columns: list[slice]


def field_owners(field_count: int, couplings: set[tuple[int, int]]) -> list[int]:
    """For each field, the field whose basis vectors it shares: itself, unless it is a multiplier.

    A multiplier, such as the pressure, is absent from its own equation. All snapshots satisfy that
    equation, so a basis of its own would make the reduced Jacobian singular. It follows the field
    that it constrains instead.

    Args:
        field_count: the number of parts of the state's space.
        couplings: the pairs (equation, field) of the Jacobian's nonzero blocks.
    """
    primary = [field for field in range(field_count) if (field, field) in couplings]
    owners = [
        field if field in primary else next((p for p in primary if (field, p) in couplings), None)
        for field in range(field_count)
    ]
    return [field if owner is None else owner for field, owner in enumerate(owners)]


def block_basis(
    comm: Any, snapshots: Array, field_rows: Sequence[slice], owners: Sequence[int]
) -> Basis:
    """A basis that spans each owning field's part of the snapshots separately."""
    squares = np.array([np.einsum("ij,ij->j", snapshots[r], snapshots[r]) for r in field_rows])
    squares = comm.allreduce(squares)
    parts: dict[int, Array] = {}
    columns: dict[int, slice] = {}
    size = 0
    for owner in sorted(set(owners)):
        kept = squares[owner] > NEGLIGIBLE_PART**2 * squares.sum(axis=0)
        lengths = np.sqrt(squares[owner, kept])
        own = snapshots[field_rows[owner], slice(None) if kept.all() else kept]
        parts[owner] = orthonormalise(comm, own)
        for field in range(len(owners)):
            if owners[field] == owner != field:
                coordinates = comm.allreduce(parts[owner].T @ own) / lengths
                combinations = np.linalg.pinv(coordinates) / lengths[:, None]
                parts[field] = snapshots[field_rows[field]][:, kept] @ combinations
        columns[owner] = slice(size, size + parts[owner].shape[1])
        size = columns[owner].stop
    vectors = np.zeros((len(snapshots), size), order="F")
    for field, part in parts.items():
        vectors[field_rows[field], columns[owners[field]]] = part
    return Basis(vectors, [columns[owner] for owner in owners])
