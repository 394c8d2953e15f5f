"""The null space of a problem's Jacobian, and solves that leave it out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy import linalg

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.linear import Factors, multiply
from firedrake_models.full.residuals import rows_of_fields
from firedrake_models.internals import spanning
from firedrake_models.problem import Array, local_values, set_local_values
from firedrake_models.problem.points import is_nodal, node_positions
from firedrake_models.snapshots import orthonormalise
from pyomo_tunable import EvaluationError

CANCELLATION = 1e-13
"""A product with the Jacobian is zero if no more than this share of its terms is left."""


@no_annotations
def null_space(assembler: Assembler, x: Array) -> Array:
    """This rank's rows of an orthonormal basis: the given one, or else the one that is found.

    It is sought among the constants and the rigid rotations. It has to hold at the first guess and
    at an arbitrary point, since a Jacobian may be singular at one by chance.
    """
    problem, comm = assembler.problem, assembler.problem.comm
    if problem.nullspace is not None:
        return given_basis(problem.nullspace, problem.space)
    bases = []
    for candidates in _candidates(problem.space):
        basis = orthonormalise(comm, candidates)
        basis = basis @ _kernel(comm, basis[~assembler.free_rows], 1e-10)
        bases.append(basis * assembler.free_rows[:, None])
    if not any(basis.shape[1] for basis in bases):
        return np.zeros((len(assembler.free_rows), 0))
    random, start = np.random.default_rng(0), problem.initial_state
    elsewhere = x + random.uniform(0.2, 0.4, len(x)) * np.where(x == 0, 1.0, x)
    moved = start + random.uniform(0.2, 0.4, len(start)) * np.where(start == 0, 1.0, start)
    whole, products, terms = np.hstack(bases), [], []
    places = np.split(np.arange(whole.shape[1]), np.cumsum([b.shape[1] for b in bases])[:-1])
    for state, controls in ((start, x), (start, elsewhere), (moved, elsewhere)):
        matrix = assembler.state_jacobian(state, controls)
        product, sums = multiply(matrix, whole), multiply(_magnitudes(matrix), np.abs(whole))
        if not comm.allreduce(int(not np.isfinite(sums).all())):
            for rows in assembler.field_rows:
                squares = comm.allreduce(np.sum(sums[rows] ** 2, axis=0))
                products.append(product[rows])
                terms.append([np.sqrt(squares[place].max(initial=0.0)) for place in places])
            mixtures = _cancelling(comm, products, np.array(terms), places)
            if not mixtures.size:
                break
    return orthonormalise(comm, whole @ mixtures) if terms else whole[:, :0]


def _cancelling(comm: Any, products: list[Array], terms: Array, places: list[Any]) -> Array:
    """The mixtures of the candidates whose ``products`` with some groups of equations all vanish.

    ``terms[i, j]`` is the size of what cancels in group i for the candidates of field j, which are
    at ``places[j]``. Each field is tried alone first, since its unit is its own.
    """

    def kernel(columns: Array, sizes: Array) -> Array:
        rows = [part @ columns / (size or 1.0) for part, size in zip(products, sizes, strict=True)]
        return _kernel(comm, np.vstack(rows), CANCELLATION)

    identity, alone, others = np.eye(products[0].shape[1]), [], []
    shares = terms / np.where(terms.any(axis=1), terms.max(axis=1), 1.0)[:, None]
    units = np.where(shares.any(axis=0), shares.max(axis=0), 1.0)
    for place, sizes, unit in zip(places, terms.T, units, strict=True):
        if place.size:
            found = kernel(identity[:, place], sizes)
            alone.append(identity[:, place] @ found)
            others.append(identity[:, place] @ linalg.null_space(found.T) / unit)
    rest = np.hstack(others)
    return np.hstack([*alone, rest @ kernel(rest, (terms / units).max(axis=1))])


def _magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = matrix.getValuesCSR()
    csr = (starts, columns, np.abs(values))
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def _kernel(comm: Any, rows: Array, tolerance: float) -> Array:
    """The mixtures of a distributed block's columns that are shorter than ``tolerance``."""
    width = rows.shape[1]
    triangles = comm.allgather(np.linalg.qr(np.vstack([rows, np.zeros((width, width))]), "r"))
    _, lengths, mixtures = np.linalg.svd(np.vstack(triangles))
    return comm.bcast(mixtures[lengths <= tolerance].T)


def _candidates(space: Any) -> Iterator[Array]:
    """For each field its constants, and for a displacement its rotations too."""
    function = fd.Function(space)
    mesh = space.mesh().unique()
    for part in function.subfunctions:
        shape, motions, columns = part.ufl_shape, [], []
        if part.ufl_element().family() == "Real" or len(shape) > 1:
            continue
        dimension = mesh.geometric_dimension
        # Each is a matrix that takes (1, coordinates) to the field's value.
        for unit in np.eye(shape[0]) if shape else [1.0]:
            motions.append(np.multiply.outer(unit, np.eye(1 + dimension)[0]))
        if shape == (dimension,):
            for first, second in combinations(np.eye(1 + dimension)[1:], 2):
                motions.append((np.outer(first, second) - np.outer(second, first))[1:])
        space_of_part = part.function_space()
        points = node_positions(space_of_part) if is_nodal(space_of_part) else None
        for motion in motions:
            function.zero()
            if points is None:
                _fit(
                    part,
                    fd.dot(fd.Constant(motion), fd.as_vector([1, *fd.SpatialCoordinate(mesh)])),
                )
            else:
                set_local_values(part, (np.insert(points, 0, 1.0, axis=1) @ motion.T).ravel())
            columns.append(local_values(function))
        yield np.column_stack(columns)


def _fit(function: fd.Function, expression: Any) -> None:
    try:
        function.interpolate(expression)
    except NotImplementedError:  # an element without a dual basis
        function.project(expression)


def given_basis(nullspace: Any, space: Any) -> Array:
    """This rank's rows of an orthonormal basis for what ``firedrake.solve`` takes as null space."""
    field_rows = rows_of_fields(space)
    size, columns = field_rows[-1].stop, []
    is_mixed = isinstance(nullspace, fd.MixedVectorSpaceBasis)
    if is_mixed and len(nullspace) != len(space):
        raise ValueError("The nullspace has another number of parts than the state's space.")
    for basis, rows in zip(nullspace, field_rows if is_mixed else [slice(0, size)], strict=True):
        if isinstance(basis, fd.VectorSpaceBasis):
            functions, has_constants = spanning(basis)
            vectors: list[Any] = [*map(local_values, functions), *[1.0] * has_constants]
            for values in vectors:
                if np.size(values) not in (1, rows.stop - rows.start):
                    raise ValueError("A vector of the nullspace is not on the state's space.")
                columns.append(np.zeros(size))
                columns[-1][rows] = values
    return orthonormalise(space.comm, np.column_stack(columns))


class BorderedFactors:
    """Solves ``J z + N c = r`` with ``N.T z = 0``, for a singular ``J`` with the null space ``N``.

    The matrix is made regular by a stiffer diagonal in one row for each null vector, and a small
    system takes that out again. It need not be symmetric.
    """

    def __init__(
        self, matrix: PETSc.Mat, basis: Array, make_factors: Callable[[PETSc.Mat], Factors]
    ) -> None:
        self._comm = comm = matrix.comm.tompi4py()
        self._matrix, self._pinned = matrix, matrix.duplicate(copy=True)
        self._pinned.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._make_factors = make_factors
        self._factors: Any = None
        count, whole = basis.shape[1], np.vstack(comm.allgather(basis))
        pins = np.zeros(whole.shape)
        pins[linalg.qr(whole.T, mode="r", pivoting=True)[1][:count], np.arange(count)] = 1.0
        self._basis, self._pins = basis, pins[slice(*matrix.getOwnershipRange())]
        self._borders: dict[bool, tuple[Array, Array]] = {}

    def update(self) -> None:
        """Factorise the matrix's present values."""
        self._pinned.zeroEntries()
        self._pinned.axpy(1.0, self._matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        diagonal, largest = self._matrix.getDiagonal(), self._matrix.createVecLeft()
        starts, _, values = self._matrix.getValuesCSR()
        largest.array[:] = np.maximum.reduceat(np.abs(np.append(values, 0.0)), starts[:-1])
        self._springs = self._pins * np.copysign(largest.array_r, diagonal.array_r)[:, None]
        diagonal.array[:] += self._springs.sum(axis=1)
        self._pinned.setDiagonal(diagonal)
        self._factors = self._factors or self._make_factors(self._pinned)
        self._factors.update()
        self._borders.clear()

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve for a vector or a block of columns."""
        tests, count = np.hstack([self._basis, self._pins]), self._basis.shape[1]
        if transpose not in self._borders:
            responses = self._factors.solve(np.hstack([self._basis, self._springs]), transpose)
            small = self._comm.allreduce(tests.T @ responses)
            small[count:, count:] -= np.eye(count)
            try:
                self._borders[transpose] = responses, np.linalg.inv(small)
            except np.linalg.LinAlgError:
                raise EvaluationError("The Jacobian is singular beyond its null space.") from None
        responses, inverse = self._borders[transpose]
        solution = self._factors.solve(rhs, transpose)
        return solution - responses @ (inverse @ self._comm.allreduce(tests.T @ solution))
