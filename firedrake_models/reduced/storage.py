"""A default surrogate's way into and out of a checkpoint."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from firedrake_models.problem import Array
from firedrake_models.reduced.level import Level
from firedrake_models.reduced.projection import Projection, Snapshots
from firedrake_models.reduced.surrogate import ReducedSurrogate
from firedrake_models.reduced.tangent import MeshTangent, lengths
from firedrake_models.snapshots import gather_rows, own_rows
from pyomo_tunable import CheckpointError

_TANGENT = "tangent_"
_NO_FIELDS = ("level", "refinements", "is_carried")  # earlier releases stored the last two
_DISTRIBUTED = ("state", "adjoints", "sensitivities", "extras")


def save_model(model: ReducedSurrogate) -> dict[str, Any]:
    """All ranks' parts as named arrays."""
    comm = model.projection.full.comm
    saved = _saved(
        comm, model.projection.snapshots, level=model.source, mesh_errors=model.mesh_errors
    )
    if model.tangent is not None:
        tangent = _saved(comm, model.tangent, level=model.level)
        saved |= {_TANGENT + name: array for name, array in tangent.items()}
    return saved


def load_model(
    saved: Mapping[str, Any], levels: Sequence[Level], last: ReducedSurrogate | None
) -> tuple[Projection, MeshTangent | None, Array | None]:
    """The reduced model, the tangent and the mesh's errors, if the entry has them."""
    level, parts = _loaded(levels, {n: a for n, a in saved.items() if not n.startswith(_TANGENT)})
    errors = parts.pop("mesh_errors", None)
    snapshots, projection = Snapshots(**parts), last and last.projection
    if not (projection and projection.full is level.full and _is_same(projection, snapshots)):
        level.full.remember(snapshots.x, snapshots.state)
        level.full.factorise(snapshots.state, snapshots.x)
        projection = level.project(snapshots)
    moved = {n.removeprefix(_TANGENT): a for n, a in saved.items() if n.startswith(_TANGENT)}
    if not moved:
        return projection, None, errors

    level, parts = _loaded(levels, moved)
    if "accuracy" in parts:  # a solved state, with no adjoints and one relative error
        parts["jacobian_errors"] = parts.pop("accuracy") * lengths(parts["jacobian"])
        parts["errors"] = np.zeros(len(parts["outputs"]))
        parts["adjoints"] = np.zeros((len(parts["state"]), len(parts["outputs"])))
    tangent = MeshTangent(level.full, **parts)
    level.full.remember(tangent.x, tangent.state, 0.0 if tangent.is_solved else np.inf)
    return projection, tangent, errors


def _saved(comm: Any, record: Snapshots | MeshTangent, **more: Any) -> dict[str, Any]:
    parts = {f.name: getattr(record, f.name) for f in fields(record) if f.name != "full"}
    blocks = {name: parts.pop(name) for name in _DISTRIBUTED if name in parts}
    return gather_rows(comm, blocks, **parts, **more)


def _loaded(levels: Sequence[Level], saved: Mapping[str, Any]) -> tuple[Level, dict[str, Any]]:
    if int(saved["level"]) >= len(levels):
        raise CheckpointError("The checkpoint was made with more coarse meshes than this run's.")
    level = levels[int(saved["level"])]
    rows = len(level.full.problem.initial_state)
    parts = own_rows(level.full.comm, saved, rows, saved.keys() - _DISTRIBUTED)
    return level, {name: part for name, part in parts.items() if name not in _NO_FIELDS}


def _is_same(projection: Projection, snapshots: Snapshots) -> bool:
    held = projection.snapshots
    same = projection.is_built_at(snapshots.x) and np.array_equal(held.extras, snapshots.extras)
    return not projection.full.comm.allreduce(int(not same))
