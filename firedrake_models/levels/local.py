"""The terms of the outputs that need no solve, such as a regulariser or a volume."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from ufl.algorithms import expand_derivatives

from firedrake_models.full.forms import AssembledForm, derivative_of
from firedrake_models.problem import Array, global_values, set_global_values


class LocalTerm:
    """A weighted integral whose derivatives depend on the controls alone. Calls are collective.

    Args:
        output: the index of the output that it is part of.
        weight: its factor there.
        form: the integral.
        places: for each control field in it, which the term may overwrite, its inputs.
    """

    def __init__(
        self, output: int, weight: float, form: ufl.Form, places: Mapping[Any, slice]
    ) -> None:
        self.output = output
        self.inputs = np.concatenate([np.arange(at.start, at.stop) for at in places.values()])
        self._weight, self._places = weight, places
        self._value = AssembledForm(form)
        self._slopes = [derivative_of(form, field) for field in places]
        self._curvatures = [derivative_of(form, *pair) for pair in product(places, repeat=2)]
        self.is_quadratic = not any(c.depends_on(*places) for c in self._curvatures if c)
        self._expansion: tuple[Array, float, Array, Any] | None = None

    def tangent(self, x: Array) -> tuple[float, Array]:
        """The value at ``x``, and the gradient in the term's own ``inputs``."""
        if self._expansion is not None:
            centre, value, gradient, hessian = self._expansion
            step = x[self.inputs] - centre
            change = hessian @ step
            return value + (gradient + change / 2) @ step, gradient + change
        self._assign(x)
        comm = next(iter(self._places)).comm
        parts = [
            np.concatenate(comm.allgather(slope.assemble())) if slope else 0 * global_values(field)
            for field, slope in zip(self._places, self._slopes, strict=True)
        ]
        return self._weight * self._value.assemble(), self._weight * np.concatenate(parts)

    def hessian(self, x: Array) -> Any:
        """The sparse Hessian in the term's own ``inputs``."""
        if self._expansion is not None:
            return self._expansion[-1]
        self._assign(x)
        sizes = [at.stop - at.start for at in self._places.values()]
        blocks = [
            replicated(form.assemble()) if form else sparse.csr_array(shape)
            for form, shape in zip(self._curvatures, product(sizes, repeat=2), strict=True)
        ]
        rows = [blocks[first : first + len(sizes)] for first in range(0, len(blocks), len(sizes))]
        return self._weight * sparse.block_array(rows, format="csr")

    def expand(self, x: Array) -> None:
        """Replaces a quadratic term by its Taylor polynomial, which needs no more assembly."""
        if self.is_quadratic:
            self._expansion = (x[self.inputs], *self.tangent(x), self.hessian(x))

    def _assign(self, x: Array) -> None:
        for field, inputs in self._places.items():
            set_global_values(field, x[inputs])


def local_terms(
    output: int,
    weight: float,
    form: ufl.Form,
    places: Mapping[Any, slice],
    solved: Mapping[Any, Any],
) -> list[LocalTerm]:
    """The part of ``form`` in which the control fields do not meet what depends on them.

    ``solved`` maps each such coefficient to a fixed value, with which it only adds a constant.
    """
    integrals = [
        integral for integral in form.integrals() if _is_local(ufl.Form([integral]), places, solved)
    ]
    if not integrals:
        return []
    form = ufl.Form(integrals)
    copies = {f: fd.Function(f.function_space()) for f in form.coefficients() if f in places}
    frozen = {f: solved[f] for f in form.coefficients() if f in solved}
    own = {copy: places[field] for field, copy in copies.items()}
    return [LocalTerm(output, weight, ufl.replace(form, copies | frozen), own)]


def _is_local(form: ufl.Form, fields: Collection[Any], solved: Collection[Any]) -> bool:
    present = [field for field in form.coefficients() if field in fields]
    if not present or form.base_form_operators():
        return False
    slopes = (expand_derivatives(fd.derivative(form, field)) for field in present)
    return not any(other in solved for slope in slopes for other in slope.coefficients())


class LocalTerms:
    """The sum of such terms for each of ``outputs`` outputs, expanded at ``start`` if quadratic."""

    def __init__(self, terms: Sequence[LocalTerm], outputs: int, start: Array) -> None:
        self.terms, self.start = list(terms), start
        self._shape = (outputs, len(start))
        self._constant: list[Any] | None = None
        for term in self.terms:
            term.expand(start)

    def tangent(self, x: Array) -> tuple[Array, Array]:
        """The values and their Jacobian."""
        values, jacobian = np.zeros(self._shape[0]), np.zeros(self._shape)
        for term in self.terms:
            value, gradient = term.tangent(x)
            values[term.output] += value
            jacobian[term.output, term.inputs] += gradient
        return values, jacobian

    def hessian(self, x: Array, weights: Array) -> Any:
        """The weighted sum of the Hessians, as a sparse matrix; None if there are no terms."""
        if not self.terms:
            return None
        each = self._constant or [self._hessian_of(output, x) for output in range(self._shape[0])]
        if all(term.is_quadratic for term in self.terms):
            self._constant = each
        return sum(weight * hessian for weight, hessian in zip(weights, each, strict=True))

    def _hessian_of(self, output: int, x: Array) -> Any:
        entries = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for term in self.terms:
            if term.output == output:
                own = term.hessian(x).tocoo()
                data = np.where(np.isfinite(own.data), own.data, 0.0)
                entries.append((data, term.inputs[own.row], term.inputs[own.col]))
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((data, (rows, columns)), shape=(len(x), len(x)))


def replicated(matrix: Any) -> Any:
    """All rows of a PETSc matrix, on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    own = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.getSize()[1]))
    return sparse.vstack(matrix.comm.tompi4py().allgather(own), format="csr")
