"""Tapes whose controls move a mesh."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import AssembleBlock, GenericSolveBlock


def resting_places(blocks: Sequence[Any], varying: Collection[Any]) -> dict[Any, Any]:
    """For each mesh among the ``varying`` variables, its last variable that is not."""
    moved = {v.output for v in varying if isinstance(v.output, fd.MeshGeometry)}
    given = (v for block in blocks for v in block.get_dependencies() if v not in varying)
    return {
        v.output: v for v in given if isinstance(v.output, fd.MeshGeometry) and v.output in moved
    }


@contextmanager
def at_rest(places: Collection[Any]) -> Iterator[None]:
    """Puts meshes at these variables for a while. A mesh is otherwise where a run has left it."""
    present = {v.output: v.output.coordinates.copy(deepcopy=True) for v in places}
    for variable in places:
        _ = variable.saved_output  # which sets the coordinates
    try:
        yield
    finally:
        for mesh, coordinates in present.items():
            mesh.coordinates.assign(coordinates)


def displacements(blocks: Sequence[Any]) -> set[Any]:
    """The variables that move a mesh with no solve between, which would smooth them."""
    found = set()
    for block in reversed(blocks):
        if not isinstance(block, GenericSolveBlock | AssembleBlock) and any(
            v in found or isinstance(v.output, fd.MeshGeometry) for v in block.get_outputs()
        ):
            found.update(block.get_dependencies())
    return found
