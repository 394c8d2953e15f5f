"""Forms that are assembled many times."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from firedrake_models.internals import Assembly
from firedrake_models.problem import Array, local_values


class AssembledForm:
    """A form with its assembler and its storage, both made on first use and then kept."""

    def __init__(self, form: Any, bcs: tuple[Any, ...] = ()) -> None:
        self.form = form
        self._bcs = bcs
        self._assembler: Any = None
        self._tensor: Any = None
        self._stamp: Hashable = None
        self._result: Any = None

    def assemble(self, stamp: Hashable = None) -> Any:
        """A float, this rank's rows of a vector, or a PETSc matrix that the next call reuses.

        A call with the ``stamp`` of the last one gets its result.
        """
        if stamp is None or stamp != self._stamp:
            self._result, self._stamp = self._assemble(), stamp
        return self._result

    @property
    def is_compiled(self) -> bool:
        """Whether it has been assembled before."""
        return self._result is not None

    def depends_on(self, *functions: fd.Function) -> bool:
        """Whether any of the functions appears in the form."""
        return not set(functions).isdisjoint(self.form.coefficients())

    @no_annotations
    def _assemble(self) -> Any:
        spaces = [argument.function_space() for argument in self.form.arguments()]
        if isinstance(self.form, ufl.Interpolate):
            self._tensor = fd.assemble(self.form, mat_type="aij")
            return self._tensor.petscmat
        is_nested = len(spaces) == 2 and any(map(has_real_part, spaces))
        if self._assembler is None:
            options = {"mat_type": "aij", "bcs": self._bcs} if len(spaces) == 2 else {}
            options = {"mat_type": "nest"} if is_nested else options
            self._assembler = Assembly(self.form, **options)
        if not spaces:
            return float(self._assembler())
        self._tensor = self._assembler(self._tensor)
        if is_nested:
            return _flattened(self._tensor, spaces, self._bcs, self._result)
        return local_values(self._tensor) if len(spaces) == 1 else self._tensor.petscmat


def derivative_of(form: ufl.Form, *functions: fd.Function) -> AssembledForm | None:
    """The derivative with respect to each function in turn, or None where it is zero."""
    for function in functions:
        own = [i for i in form.integrals() if function in ufl.algorithms.extract_coefficients(i)]
        if not own:
            return None
        form = expand_derivatives(fd.derivative(ufl.Form(own), function))
    return None if form.empty() else AssembledForm(form)


def switches_on(form: ufl.Form, function: fd.Function) -> bool:
    """Whether a function is in one of the form's conditions, which its derivatives do not show."""
    conditions = ufl.algorithms.extract_type(form, ufl.classes.Condition)
    return any(function in ufl.algorithms.extract_coefficients(each) for each in conditions)


def has_real_part(space: Any) -> bool:
    """Whether a part of the space is ``"R"``."""
    return any(part.ufl_element().family() == "Real" for part in space)


def free_rows(space: Any, bcs: tuple[Any, ...]) -> Any:
    """Which of this rank's rows have no Dirichlet condition."""
    marker = fd.Function(space).assign(1.0)
    for condition in bcs:
        condition.zero(marker)
    return local_values(marker) != 0.0


def _flattened(nest: Any, spaces: list[Any], bcs: tuple[Any, ...], earlier: Any) -> PETSc.Mat:
    """A matrix with rows or columns on ``"R"`` as a sparse one, which MUMPS can factorise."""
    comm, entries = spaces[0].comm, []
    (rows, height), (columns, width) = (_numbering(space) for space in spaces)
    for i, j in np.ndindex(len(rows), len(columns)):
        block, is_real = (
            nest.M[i, j].handle,
            [has_real_part(s[k]) for s, k in zip(spaces, (i, j), strict=True)],
        )
        if any(is_real):
            context = block.getPythonContext()
            values = (context.global_ if all(is_real) else context.dat).data_ro.ravel()
            values = values if all(is_real) else np.concatenate(comm.allgather(values))
            own = sparse.coo_array(np.ones((len(rows[i]), len(columns[j]))))
            part = (values, rows[i][own.row], columns[j][own.col])
        else:
            starts, places, values = block.getValuesCSR()
            own_rows = rows[i][slice(*block.getOwnershipRange())]
            part = (values, np.repeat(own_rows, np.diff(starts)), columns[j][places])
        entries.append(part)
    data, row, column = map(np.concatenate, zip(*entries, strict=True))
    first, last = height[comm.rank : comm.rank + 2]
    if spaces[0] == spaces[1]:  # a whole diagonal, for the Dirichlet rows and the pivots
        diagonal = np.arange(first, last)
        data, row, column = (
            np.append(data, 0 * diagonal),
            *(np.append(a, diagonal) for a in (row, column)),
        )
    mine = (first <= row) & (row < last)
    own = sparse.csr_array(
        (data[mine], (row[mine] - first, column[mine])), (last - first, width[-1])
    )
    csr = (own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data)
    if earlier is None:
        sizes = ((last - first, height[-1]), (np.diff(width)[comm.rank], width[-1]))
        earlier = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
        earlier.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    earlier.setValuesCSR(*csr)
    earlier.assemble()
    if bcs:
        earlier.zeroRowsColumns(
            (first + np.flatnonzero(~free_rows(spaces[0], bcs))).astype(PETSc.IntType)
        )
    return earlier


def _numbering(space: Any) -> tuple[list[Array], Any]:
    """Each part's rows among those of the whole space, and where each rank's rows begin."""
    own = [local_values(part).size for part in fd.Function(space).subfunctions]
    sizes = np.array(space.comm.allgather(own))
    starts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
    parts = [
        np.concatenate([start + np.arange(size) for start, size in zip(*part, strict=True)])
        for part in zip(starts.T, sizes.T, strict=True)
    ]
    return parts, np.append(starts[:, 0], sizes.sum())
