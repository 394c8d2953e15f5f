"""Values and exact sparse derivatives of a model's algebra, by CasADi."""

from collections.abc import Callable, Sequence

import casadi
import numpy as np
from scipy import sparse

from pyomo_tunable.arrays import Array

# A Jacobian with both a full row and a full column takes one sweep per variable, whichever way it
# is swept. Rows with more entries than this are therefore differentiated apart from the others.
LONG_ROW = 50


class _Compiled:
    """A CasADi function of vectors that reads and writes NumPy arrays in place."""

    def __init__(self, arguments: Sequence[casadi.SX], result: casadi.SX) -> None:
        self._function = casadi.Function("algebra", list(arguments), [result])
        self._buffer, self._run = self._function.buffer()
        self._arguments = [np.zeros(argument.numel()) for argument in arguments]
        self._result = np.zeros(result.nnz())
        for number, array in enumerate(self._arguments):
            self._buffer.set_arg(number, array.data)
        self._buffer.set_res(0, self._result.data)
        self._shape = result.shape
        self._rows = np.array(result.sparsity().row(), dtype=np.int32)
        self._starts = np.array(result.sparsity().colind(), dtype=np.int32)

    def entries(self, *arguments: Array | float) -> Array:
        """The result's stored entries."""
        for array, argument in zip(self._arguments, arguments, strict=True):
            array[:] = argument
        self._run()
        return self._result.copy()

    def matrix(self, *arguments: Array | float) -> sparse.csc_array:
        """The result, with every structural entry stored even where it is zero."""
        parts = (self.entries(*arguments), self._rows.copy(), self._starts.copy())
        return sparse.csc_array(parts, shape=self._shape)


class CasadiAlgebra:
    """An ``Algebra`` whose matrices keep their pattern. Derivatives are derived on first use."""

    def __init__(self, z: casadi.SX, rows: casadi.SX) -> None:
        """``rows`` is a column of expressions in ``z``: the objective, then the constraints."""
        self._z = z
        self._objective, self._constraints = casadi.vertsplit(rows, [0, 1, rows.numel()])
        self._values = _Compiled([z], rows)
        self._derived: dict[Callable[[], _Compiled], _Compiled] = {}

    def values(self, z: Array) -> tuple[float, Array]:
        """The objective and the constraints."""
        values = self._values.entries(z)
        return float(values[0]), values[1:]

    def derivatives(self, z: Array) -> tuple[Array, sparse.csc_array]:
        """The objective's gradient and the constraints' Jacobian."""
        return self._once(self._gradient).entries(z), self._once(self._jacobian).matrix(z)

    def hessian(self, z: Array, objective_weight: float, multipliers: Array) -> sparse.csc_array:
        """Both triangles of the Hessian of ``objective_weight * f - multipliers @ c``."""
        return self._once(self._hessian).matrix(z, objective_weight, multipliers)

    def _once(self, derive: Callable[[], _Compiled]) -> _Compiled:
        if derive not in self._derived:
            self._derived[derive] = derive()
        return self._derived[derive]

    def _gradient(self) -> _Compiled:
        return _Compiled([self._z], casadi.densify(casadi.gradient(self._objective, self._z)))

    def _jacobian(self) -> _Compiled:
        constraints, z = self._constraints, self._z
        lengths = np.diff(casadi.jacobian_sparsity(constraints, z).T.colind())
        groups = [np.flatnonzero(lengths <= LONG_ROW), np.flatnonzero(lengths > LONG_ROW)]
        if not all(group.size for group in groups):
            return _Compiled([z], casadi.jacobian(constraints, z))
        stacked = casadi.vertcat(*(casadi.jacobian(constraints[g.tolist()], z) for g in groups))
        order = np.argsort(np.concatenate(groups)).tolist()
        return _Compiled([z], stacked.T[:, order].T)

    def _hessian(self) -> _Compiled:
        weight = casadi.SX.sym("weight")
        multipliers = casadi.SX.sym("multipliers", self._constraints.numel())
        lagrangian = weight * self._objective - casadi.dot(multipliers, self._constraints)
        return _Compiled([self._z, weight, multipliers], casadi.hessian(lagrangian, self._z)[0])
