"""Tangents at a new point or on a new mesh, from the cheapest to the exact one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from firedrake_models.full import FullModel
from firedrake_models.full.linear import norm
from firedrake_models.full.newton import STATE_TOLERANCE
from firedrake_models.levels.transfer import Lift
from firedrake_models.problem import Array
from firedrake_models.reduced.projection import Projection
from firedrake_models.reduced.snapshots import MAX_SENSITIVITIES
from firedrake_models.reduced.surrogate import ReducedSurrogate
from firedrake_models.reduced.tangent import MeshTangent, lengths, share

SLOWEST_RATE = 0.35
"""Factors that leave a larger share of an error are too far off for a single correction."""

UNLIKE = 0.3
"""If two meshes' Jacobians differ by this share, that says nothing more of their curvature."""

DIGITS = 5
"""What corrected tangents have to gain, as a rule, from a mesh's first miss to the tolerance."""

LIFTING_ERROR = 0.1
"""The share by which a reduced model's sensitivities are taken to miss those of the mesh."""


def pays(model: ReducedSurrogate) -> bool:
    """Whether further corrections are likely to cost less than a reduced model on their mesh.

    With a constant matrix each of them would be a whole solve, and a reduced model is exact.
    """
    tangent = model.centre
    if model.is_borrowed and tangent.full.assembler.is_linear:
        return False
    steps, misses = len(tangent.misses) - 1, np.log10(tangent.misses + np.finfo(float).tiny)
    if steps < 2:
        return True
    # A reduced model's cost in corrections: a solve and a factorisation, and its columns.
    cost, gain = 4 + min(len(tangent.x), MAX_SENSITIVITIES) / 4, misses[0] - misses[-1]
    return steps < 2 * cost and steps * (DIGITS - gain) < cost * gain


def corrected(last: ReducedSurrogate, x: Array, weights: Array) -> MeshTangent | None:
    """One step of Newton's method from the last model's state, with the factors at hand.

    None if those contract too slowly. They are then renewed, for the solve that has to follow.
    """
    old, guess, projection = last.centre, last.state(x), last.projection
    full, comm = old.full, old.full.comm
    before = full.assembler.residual(guess, x)
    step = full.back_solve(before)
    state, size = guess - step, norm(comm, step)
    after = full.assembler.residual(state, x)
    is_round_off = size <= STATE_TOLERANCE * norm(comm, state)  # then no contraction can be seen
    if not (is_round_off or norm(comm, after) <= norm(comm, before)):
        return None
    tangent, rate = _estimated(projection, last.lift, full, x, state, after, old.adjoints)
    if not (is_round_off or rate < SLOWEST_RATE):
        full.factorise(state, x)
        return None
    return _judged(last, replace(tangent, is_solved=False), weights)


def on_finer_mesh(
    last: ReducedSurrogate, lift: Lift, full: FullModel, x: Array, weights: Array
) -> MeshTangent:
    """A loose solution on another mesh, with one correction of the last model's adjoints."""
    state = full.solve(x, tolerance=last.centre.full.tolerance)
    residual, adjoints = full.assembler.residual(state, x), lift.up(last.centre.adjoints)
    tangent, _ = _estimated(last.projection, lift, full, x, state, residual, adjoints)
    miss = tangent.jacobian - last.jacobian(x)
    doubt = np.minimum(share(lengths(miss), lengths(tangent.jacobian)), UNLIKE)
    return replace(
        tangent, doubt=doubt, misses=lengths(weights[None] @ miss), is_solved=full.has_solved(x)
    )


def exact(last: ReducedSurrogate, x: Array, weights: Array) -> MeshTangent:
    """The solution and its adjoints on the last model's mesh."""
    full, none = last.centre.full, np.zeros(len(weights))
    solution = full.solve(x), full.adjoints(x), full.value(x), full.jacobian(x)
    return _judged(last, MeshTangent(full, x, *solution, none, none, none), weights)


def _estimated(
    projection: Projection,
    lift: Lift,
    full: FullModel,
    x: Array,
    state: Array,
    residual: Array,
    adjoints: Array,
) -> tuple[MeshTangent, float]:
    """The tangent after one correction of ``adjoints``, and the share of their error that it left.

    The residuals that remain are weighted by the adjoints and by the reduced model's
    sensitivities. The errors are then products of two small ones (Becker and Rannacher, "An
    optimal control approach to a posteriori error estimation in finite element methods").
    """
    assembler, comm, count = full.assembler, full.comm, adjoints.shape[1]
    gradients = assembler.output_gradients(state, x)
    before = gradients + assembler.transpose_action(state, x, adjoints)
    step = full.back_solve(before, transpose=True)
    adjoints = adjoints - step
    full.suggest_adjoints(x, adjoints)
    after = gradients + assembler.transpose_action(state, x, adjoints)
    weighted = comm.allreduce(lift.down(np.hstack([before, after])).T @ projection.basis)
    missing = weighted @ projection.model.sensitivities(x)
    was, left = lengths(missing.reshape(2, -1))

    repair, errors = comm.allreduce(np.array([residual @ adjoints, residual @ step]))
    jacobian = assembler.control_transpose_action(state, x, adjoints) + missing[count:]
    jacobian += assembler.output_control_gradients(state, x)
    outputs, jacobian_errors = (
        assembler.outputs(state, x) + repair,
        LIFTING_ERROR * lengths(missing[count:]),
    )
    parts = outputs, jacobian, np.abs(errors), jacobian_errors, np.zeros(count)
    return MeshTangent(full, x, state, adjoints, *parts), float(share(left, was))


def _judged(last: ReducedSurrogate, tangent: MeshTangent, weights: Array) -> MeshTangent:
    """``tangent``, with how the last model missed its Jacobian."""
    old, predicted = last.centre, last.jacobian(tangent.x)
    miss, change = tangent.jacobian - predicted, lengths(predicted - old.jacobian)
    misses = np.append(old.misses, np.linalg.norm(weights @ miss))
    if not change.any():
        return replace(tangent, doubt=old.doubt, misses=np.append(old.misses[:-1], misses[-1]))
    clear = np.maximum(lengths(miss) - tangent.jacobian_errors - old.jacobian_errors, 0.0)
    doubt = np.clip(old.doubt, share(clear, change), share(lengths(miss), change))
    return replace(tangent, doubt=doubt, misses=misses)
