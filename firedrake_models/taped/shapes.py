"""Tapes whose controls move a mesh."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd

from firedrake_models.internals import AssembleBlock, GenericSolveBlock
from firedrake_models.problem import local_values, set_local_values


def resting_places(blocks: Sequence[Any], varying: Collection[Any]) -> dict[Any, Any]:
    """For each mesh among the ``varying`` variables, its last variable that is not."""
    moved = {v.output for v in varying if isinstance(v.output, fd.MeshGeometry)}
    given = (v for block in blocks for v in block.get_dependencies() if v not in varying)
    return {
        v.output: v for v in given if isinstance(v.output, fd.MeshGeometry) and v.output in moved
    }


@contextmanager
def kept_in_place(blocks: Sequence[Any]) -> Iterator[None]:
    """Puts the meshes of some blocks back afterwards. To read one from a tape moves it."""
    given = (variable.output for block in blocks for variable in block.get_dependencies())
    with _restored({mesh for mesh in given if isinstance(mesh, fd.MeshGeometry)}):
        yield


@contextmanager
def at_rest(places: Collection[Any]) -> Iterator[None]:
    """Puts meshes at these variables for a while. A mesh is otherwise where a run has left it."""
    with _restored({variable.output for variable in places}):
        for variable in places:
            _ = variable.saved_output  # which sets the coordinates
        yield


@contextmanager
def _restored(meshes: Collection[Any]) -> Iterator[None]:
    present = {mesh: local_values(mesh.coordinates) for mesh in meshes}
    try:
        yield
    finally:
        for mesh, coordinates in present.items():
            set_local_values(mesh.coordinates, coordinates)


def displacements(blocks: Sequence[Any]) -> set[Any]:
    """The variables that move a mesh with no solve between, which would smooth them."""
    found = set()
    for block in reversed(blocks):
        if not isinstance(block, GenericSolveBlock | AssembleBlock) and any(
            v in found or isinstance(v.output, fd.MeshGeometry) for v in block.get_outputs()
        ):
            found.update(block.get_dependencies())
    return found
