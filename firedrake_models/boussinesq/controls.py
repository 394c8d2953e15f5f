"""The wall temperature: cubic Hermite splines with knots at the integers."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from scipy.interpolate import CubicHermiteSpline

from firedrake_models.boussinesq.mesh import LENGTH, STEP_LENGTH, Boundary
from firedrake_models.problem import Array, Expansion
from firedrake_models.problem.points import node_positions

KNOTS = {Boundary.TOP: np.arange(LENGTH + 1), Boundary.BOTTOM: np.arange(STEP_LENGTH, LENGTH + 1)}
"""The controls are the value and the slope at each knot in turn, the top wall's first."""

CONTROL_COUNT = 2 * sum(len(knots) for knots in KNOTS.values())


def wall_temperature(controls: Array, wall: Boundary) -> CubicHermiteSpline:
    """The control on one wall, as a function of the horizontal coordinate."""
    on_top = 2 * len(KNOTS[Boundary.TOP])
    own = controls[:on_top] if wall == Boundary.TOP else controls[on_top:]
    return CubicHermiteSpline(KNOTS[wall], own[0::2], own[1::2])


def control_expansion(mesh: Any) -> Expansion:
    """The splines as cubic finite element functions, which represent them exactly."""
    space = fd.FunctionSpace(mesh, "CG", 3)
    abscissae = node_positions(space)[:, 0]
    fields = [fd.Function(space) for _ in range(CONTROL_COUNT)]
    for wall in KNOTS:
        nodes = fd.DirichletBC(space, 0, int(wall)).nodes
        nodes = nodes[nodes < len(abscissae)]
        values = wall_temperature(np.eye(CONTROL_COUNT), wall)(abscissae[nodes])
        for field, column in zip(fields, values.T, strict=True):
            field.dat.data[nodes] = column
    return Expansion(fd.Function(space, name="wall temperature"), fields)


def control_mass() -> Array:
    """The matrix G for which ``x @ G @ x`` is the integral of the squared control."""
    points, weights = np.polynomial.legendre.leggauss(4)
    mass = np.zeros((CONTROL_COUNT, CONTROL_COUNT))
    for wall, knots in KNOTS.items():
        splines = wall_temperature(np.eye(CONTROL_COUNT), wall)
        for left in knots[:-1]:
            values = splines(left + (points + 1) / 2)
            mass += values.T @ (values * weights[:, None] / 2)
    return mass
