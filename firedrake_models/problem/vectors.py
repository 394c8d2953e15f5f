"""A function's degrees of freedom as an array, in the order of PETSc's rows."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from pyop2 import op2

Array = NDArray[np.float64]


def local_values(function: fd.Function | fd.Cofunction) -> Array:
    """A copy of the degrees of freedom that this rank owns."""
    if parts := _plain_parts(function):
        return np.concatenate([part.data_ro.ravel() for part in parts])
    with function.dat.vec_ro as vector:
        return np.array(vector.array_r)


def set_local_values(function: fd.Function | fd.Cofunction, values: Array | float) -> None:
    """The inverse of ``local_values``."""
    if (parts := _plain_parts(function)) and np.ndim(values):
        rest = np.asarray(values)
        for data in (part.data_wo for part in parts):
            data[...], rest = rest[: data.size].reshape(data.shape), rest[data.size :]
        return
    with function.dat.vec_wo as vector:
        vector.array[:] = values


def global_values(function: fd.Function | fd.Cofunction) -> Array:
    """All ranks' degrees of freedom, on every rank."""
    return np.concatenate(function.comm.allgather(local_values(function)))


def set_global_values(function: fd.Function | fd.Cofunction, values: Array) -> None:
    """The inverse of ``global_values``."""
    with function.dat.vec_wo as vector:
        vector.array[:] = values[slice(*vector.getOwnershipRange())]


def _plain_parts(function: fd.Function | fd.Cofunction) -> list[Any]:
    """The function's arrays, which are quicker to reach than PETSc's vector; none if on ``"R"``."""
    parts = list(function.dat)
    return parts if all(type(part) is op2.Dat for part in parts) else []
