"""The kinds of control of a steady problem, and the one form that they all take."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl

from firedrake_models.problem.vectors import Array, global_values, local_values, set_local_values


@dataclass(frozen=True)
class Expansion:
    """A control field ``function = sum(x[i] * fields[i])`` whose coefficients are the controls.

    Each of ``fields`` is a UFL expression or a ``Function``, and is interpolated into the space
    of ``function``.
    """

    function: fd.Function
    fields: Sequence[Any]


@dataclass(frozen=True)
class ControlField:
    """A ``declared`` control as ``function = basis @ x[indices]``.

    ``basis`` holds the rows of the degrees of freedom that this rank owns.
    """

    declared: Any
    function: fd.Function
    basis: sparse.csr_array
    indices: slice

    @classmethod
    def of(cls, control: Any, mesh: Any, first: int) -> ControlField:
        """The form of a control whose first input is ``first``."""
        function, basis = _as_field(control, mesh)
        return cls(control, function, basis, slice(first, first + basis.shape[1]))

    @property
    def is_plain(self) -> bool:
        """Whether each input is a degree of freedom."""
        return self.declared is self.function

    def present_values(self) -> Array:
        """The inputs that the declared control holds; for an expansion, its best fit."""
        if self.is_plain:
            return global_values(self.function)
        if not isinstance(self.declared, Expansion):
            return np.array([float(self.declared)])
        comm = self.function.comm
        moments = comm.allreduce(self.basis.T @ local_values(self.function))
        if not moments.any():
            return moments
        gram = comm.allreduce((self.basis.T @ self.basis).toarray())
        return np.linalg.lstsq(gram, moments)[0]

    def load(self, x: Array) -> None:
        """Puts the control's share of ``x`` into the declared control."""
        set_local_values(self.function, self.basis @ x[self.indices])
        if symbol_of(self.declared) is not self.function:
            self.declared.assign(float(x[self.indices][0]))


def symbol_of(control: Any) -> Any:
    """What stands for a control in the user's forms."""
    return control.function if isinstance(control, Expansion) else control


def is_scalar(control: Any) -> bool:
    """Whether a control is one number."""
    return isinstance(control, fd.Constant) or control.ufl_element().family() == "Real"


def _as_field(control: Any, mesh: Any) -> tuple[fd.Function, sparse.csr_array]:
    if isinstance(control, Expansion):
        return control.function, _interpolated_basis(control)
    if is_scalar(control):
        # A continuous space, because its functions need no restriction on interior facets.
        function = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        return function, sparse.csr_array(np.ones((local_values(function).size, 1)))
    with control.dat.vec_ro as vector:
        first, last = vector.getOwnershipRange()
        return control, sparse.eye_array(last - first, vector.getSize(), k=first, format="csr")


def _interpolated_basis(expansion: Expansion) -> sparse.csr_array:
    if len(expansion.fields) == 0:
        raise ValueError("An Expansion needs at least one field.")
    if is_scalar(expansion.function):
        raise ValueError("The function of an Expansion must be on a finite element space.")
    space = expansion.function.function_space()
    work, columns = fd.Function(space), []
    for index, field in enumerate(expansion.fields):
        shape = ufl.as_ufl(field).ufl_shape
        if shape != work.ufl_shape:
            raise ValueError(
                f"Field {index} of an Expansion has shape {shape}, "
                f"but its function has shape {work.ufl_shape}."
            )
        is_ready = isinstance(field, fd.Function) and field.function_space() == space
        values = local_values(field if is_ready else work.interpolate(field))
        columns.append(sparse.csc_array(values[:, None]))
    return sparse.hstack(columns, format="csr")
