"""The two small convex problems behind a simulator's domain, both by non-negative least squares.

See Lawson and Hanson, "Solving Least Squares Problems", on least-distance programming.
"""

import numpy as np
from scipy import optimize

from pyomo_tunable.arrays import Array


def shortest(rows: Array, least: Array) -> Array | None:
    """The shortest u with ``rows @ u >= least``; ``None`` if there is none."""
    if not (unit := least.max(initial=0.0)) > 0:
        return np.zeros(rows.shape[1])
    matrix = np.vstack([rows.T, least / unit])
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    try:
        residual = matrix @ optimize.nnls(matrix, target)[0] - target
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return -unit * residual[:-1] / residual[-1] if -residual[-1] > 1e-13 else None


def widest_gap(inside: Array, outside: Array) -> Array | None:
    """The unit normal, pointing outside, of the plane that parts two sets of points most widely."""
    pairs = (outside[:, None] - inside).reshape(-1, inside.shape[1])
    normal = shortest(pairs / (np.abs(pairs).max() or 1.0), np.ones(len(pairs)))
    return None if normal is None else normal / np.linalg.norm(normal)
