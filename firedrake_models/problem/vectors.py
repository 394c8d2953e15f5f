"""A function's degrees of freedom as an array, in the order of PETSc's rows."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def local_values(function: fd.Function | fd.Cofunction) -> Array:
    """A copy of the degrees of freedom that this rank owns."""
    with function.dat.vec_ro as vector:
        return np.array(vector.array_r)


def set_local_values(function: fd.Function | fd.Cofunction, values: Array | float) -> None:
    """The inverse of ``local_values``."""
    with function.dat.vec_wo as vector:
        vector.array[:] = values


def global_values(function: fd.Function | fd.Cofunction) -> Array:
    """All ranks' degrees of freedom, on every rank."""
    return np.concatenate(function.comm.allgather(local_values(function)))


def set_global_values(function: fd.Function | fd.Cofunction, values: Array) -> None:
    """The inverse of ``global_values``."""
    with function.dat.vec_wo as vector:
        vector.array[:] = values[slice(*vector.getOwnershipRange())]
