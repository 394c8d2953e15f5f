"""Blocks of distributed states: orthonormal bases, and their way into and out of a checkpoint."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from firedrake_models.problem import Array
from pyomo_tunable import CheckpointError

DEPENDENCE_TOLERANCE = 1e-7
"""Singular values below this, of a block with unit columns, count as zero."""

_LAYOUT = "rows_per_rank"


def orthonormalise(comm: Any, block: Array, against: Array | None = None) -> Array:
    """An orthonormal basis of what ``block`` adds to the span of the orthonormal ``against``."""
    lengths = np.sqrt(comm.allreduce(np.einsum("ij,ij->j", block, block)))
    block = block[:, lengths > 0] / lengths[lengths > 0]
    # A pass through the Gram matrix loses half of the digits, and the second restores them.
    for _ in range(2):
        if against is not None:
            block = block - against @ comm.allreduce(against.T @ block)
        squares, directions = comm.bcast(np.linalg.eigh(comm.allreduce(block.T @ block)))
        kept = squares > DEPENDENCE_TOLERANCE**2 * max(1.0, squares.max(initial=0.0))
        block = block @ (directions[:, kept] / np.sqrt(squares[kept]))
    return block


def gather_rows(comm: Any, blocks: Mapping[str, Array], **replicated: Any) -> dict[str, Any]:
    """All ranks' rows of each block, stacked, with a record of who owned them.

    The ``replicated`` values are the same on all ranks, and are added whole.
    """
    pieces = {name: comm.allgather(block) for name, block in blocks.items()}
    layout = np.array([len(piece) for piece in next(iter(pieces.values()))])
    stacked = {name: np.concatenate(parts) for name, parts in pieces.items()}
    whole = {name: np.asarray(value) for name, value in replicated.items()}
    return {_LAYOUT: layout} | stacked | whole


def own_rows(
    comm: Any, saved: Mapping[str, Any], rows: int, replicated: Collection[str] = ()
) -> dict[str, Any]:
    """The inverse of ``gather_rows``, on a rank that owns ``rows`` rows."""
    layout, present = saved[_LAYOUT].tolist(), comm.allgather(rows)
    if layout != present:
        raise CheckpointError(
            f"The checkpoint holds states of {sum(layout)} unknowns on {len(layout)} ranks, but "
            f"this run has {sum(present)} on {len(present)}. Resume with the same mesh and ranks."
        )
    first = sum(layout[: comm.rank])
    return {
        name: np.asarray(array)[()] if name in replicated else array[first : first + rows]
        for name, array in saved.items()
        if name != _LAYOUT
    }
