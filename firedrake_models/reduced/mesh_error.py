"""How far each mesh's outputs and Jacobian are from the finest mesh's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from firedrake_models.problem import Array, SteadyProblem
from firedrake_models.reduced.tangent import MeshTangent, lengths
from firedrake_models.reduced.terms import cell_count

UNMEASURED, LARGEST_UNMEASURED = 100.0, 0.1
"""The relative error assumed of the first mesh, per squared width of a cell in a unit domain."""

SOLVE_SHARE = 1e-3
"""A coarse mesh's equations are solved to this share of its assumed error."""


class MeshErrors:
    """Errors of second order in the cells' width. Each is an array of shape (2, p)."""

    def __init__(self, problems: Sequence[SteadyProblem]) -> None:
        squares = np.array([cell_count(p) ** (-2 / p.mesh.topological_dimension) for p in problems])
        self._excess = np.maximum(squares - squares[-1], 0.0)
        # A coarser problem may have as many cells, with elements of a lower degree.
        sizes = np.array([p.space.dim() ** (-2 / p.mesh.topological_dimension) for p in problems])
        if not (np.diff(self._excess) < 0).all():
            self._excess = sizes - sizes[-1]

    def solve_tolerance(self, index: int) -> float:
        """The relative accuracy that a mesh's states need."""
        return SOLVE_SHARE * self._relative(index)

    def assumed(self, index: int, tangent: MeshTangent) -> Array:
        """Those of a mesh that has been compared with no other."""
        sizes = np.array([np.abs(tangent.outputs), lengths(tangent.jacobian)])
        return self._relative(index) * sizes

    def measured(self, coarser: int, index: int, differences: Array) -> Array:
        """Richardson's estimate, from a mesh's differences to a coarser one."""
        return differences * self._excess[index] / (self._excess[coarser] - self._excess[index])

    def _relative(self, index: int) -> float:
        return min(UNMEASURED * self._excess[index], LARGEST_UNMEASURED)
