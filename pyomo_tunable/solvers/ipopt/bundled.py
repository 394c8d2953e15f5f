"""The IPOPT in CasADi's wheel, with as much of cyipopt's interface as the driver uses.

Both go through IPOPT's C interface, so they treat options and failed evaluations alike. CasADi's
own ``nlpsol`` would not tell the callback of an iteration its step length and residual.
"""

import ctypes
import functools
import re
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from numpy.ctypeslib import as_array

from pyomo_tunable.arrays import Array

FOLDER = Path(casadi.__file__).parent
NUMBERS, INDICES = POINTER(c_double), POINTER(c_int)
# The callbacks of IpStdCInterface.h. Those that evaluate begin with (n, x, new_x).
AT_X, SPARSE = (c_int, NUMBERS, c_bool), (c_int, INDICES, INDICES, NUMBERS)
OBJECTIVE = CFUNCTYPE(c_bool, *AT_X, NUMBERS, c_void_p)
CONSTRAINTS = CFUNCTYPE(c_bool, *AT_X, c_int, NUMBERS, c_void_p)
JACOBIAN = CFUNCTYPE(c_bool, *AT_X, c_int, *SPARSE, c_void_p)
HESSIAN = CFUNCTYPE(c_bool, *AT_X, c_double, c_int, NUMBERS, c_bool, *SPARSE, c_void_p)
INTERMEDIATE = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)
MESSAGES = {
    0: "Solve succeeded.",
    1: "Solved to an acceptable level.",
    2: "Converged to a point of local infeasibility.",
    3: "The search direction has become too small.",
    4: "The iterates diverge.",
    5: "The callback asked to stop.",
    6: "Found a feasible point.",
    -1: "The iteration limit was reached.",
    -2: "The restoration phase failed.",
    -3: "No step could be computed.",
    -4: "The limit on CPU time was reached.",
    -5: "The limit on wall time was reached.",
    -10: "The problem has too few degrees of freedom.",
    -11: "The problem's definition is invalid.",
    -12: "An option is invalid.",
    -13: "A function gave NaN or inf.",
}


class CyIpoptEvaluationError(ArithmeticError):
    """Raised by a callback that has no result."""


@functools.cache
def library() -> Any:
    """IPOPT's shared library; ``None`` if this build of CasADi has none."""
    # CasADi loads it first, in the way that keeps its MUMPS and BLAS apart from PETSc's.
    names = ("libipopt.so.?", "libipopt.?.dylib", "libipopt-?.dll")
    paths = [path for name in names for path in FOLDER.glob(name)]
    if not (paths and casadi.has_nlpsol("ipopt")):
        return None
    found = ctypes.CDLL(str(paths[0]))
    found.CreateIpoptProblem.restype = c_void_p
    for kind in ("Str", "Num", "Int"):
        getattr(found, f"AddIpopt{kind}Option").restype = c_bool
    return found


def version() -> tuple[int, ...]:
    """IPOPT's version, from its header. Only the latest libraries tell it themselves."""
    header = (FOLDER / "include" / "coin-or" / "IpoptConfig.h").read_text()
    return tuple(
        map(int, re.findall(r"define IPOPT_VERSION_(?:MAJOR|MINOR|RELEASE) (\d+)", header))
    )


class Problem:
    """A problem of ``n`` variables and ``m`` constraints, whose functions are ``problem_obj``'s."""

    def __init__(
        self, n: int, m: int, problem_obj: Any, lb: Array, ub: Array, cl: Array, cu: Array
    ) -> None:
        self._size, self._count = n, m
        self._calls = calls = _Calls(problem_obj, m)
        self._callbacks = (
            OBJECTIVE(calls.guarded(calls.objective)),
            CONSTRAINTS(calls.guarded(calls.constraints)),
            OBJECTIVE(calls.guarded(calls.gradient)),
            JACOBIAN(calls.guarded(calls.jacobian)),
            HESSIAN(calls.guarded(calls.hessian)),
            INTERMEDIATE(calls.guarded(calls.intermediate)),
        )
        entries = len(calls.jacobian_places[0]), len(calls.hessian_places[0])
        bounds = (n, _pointer(lb), _pointer(ub), m, _pointer(cl), _pointer(cu))
        handle = library().CreateIpoptProblem(*bounds, *entries, 0, *self._callbacks[:-1])
        if not handle:
            raise RuntimeError("IPOPT refuses the problem's dimensions.")
        self._handle = c_void_p(handle)
        weakref.finalize(self, library().FreeIpoptProblem, self._handle)
        library().SetIntermediateCallback(self._handle, self._callbacks[-1])

    def add_option(self, name: str, setting: str | float) -> None:
        """Raises ``TypeError`` unless IPOPT has this option, and takes this value in this type."""
        typed: Any
        if isinstance(setting, str):
            add, typed = library().AddIpoptStrOption, c_char_p(setting.encode())
        elif isinstance(setting, float):
            add, typed = library().AddIpoptNumOption, c_double(setting)
        elif (typed := c_int(setting)).value == setting:
            add = library().AddIpoptIntOption
        else:
            raise OverflowError(f"{setting} is too large for IPOPT.")
        if not add(self._handle, name.encode(), typed):
            raise TypeError(f"IPOPT refuses the option '{name}' with the value {setting!r}.")

    def set_problem_scaling(self, objective: float, variables: Array, constraints: Array) -> None:
        """The factors for ``nlp_scaling_method="user-scaling"``."""
        factors = c_double(objective), _pointer(variables), _pointer(constraints)
        library().SetIpoptProblemScaling(self._handle, *factors)

    def solve(self, start: Array) -> tuple[Array, dict[str, Any]]:
        """The last point, with the status and the multipliers."""
        x = np.array(start, dtype=float)
        lengths = {"mult_g": self._count, "mult_x_L": self._size, "mult_x_U": self._size}
        duals = {name: np.zeros(length) for name, length in lengths.items()}
        with self._calls.holding_errors():
            code = library().IpoptSolve(
                self._handle, _pointer(x), None, None, *map(_pointer, duals.values()), None
            )
        message = MESSAGES.get(code, f"An internal error, with the code {code}.")
        return x, {"status": code, "status_msg": message.encode(), **duals}


class _Calls:
    """Carries IPOPT's calls to the functions. No exception may pass through IPOPT."""

    def __init__(self, functions: Any, count: int) -> None:
        self._functions, none = functions, ((), ())
        self.jacobian_places = functions.jacobianstructure() if count else none
        self.hessian_places = (
            functions.hessianstructure() if hasattr(functions, "hessian") else none
        )
        self._error: BaseException | None = None
        self._is_guarded = False

    def guarded(self, method: Callable[..., bool | None]) -> Callable[..., bool]:
        """``method`` without IPOPT's last argument. It returns whether it has succeeded."""

        def call(*arguments: Any) -> bool:
            try:
                try:
                    self._is_guarded = True
                    return self._error is None and method(*arguments[:-1]) is not False
                finally:
                    self._is_guarded = False
            except CyIpoptEvaluationError:
                pass
            except BaseException as error:
                self._error = error
            return False

        return call

    @contextmanager
    def holding_errors(self) -> Iterator[None]:
        """Raises a callback's exception once IPOPT has given up.

        A signal that arrives while IPOPT computes is handled on entering the next callback, ahead
        of any ``try``. ctypes would print its exception and go on, so that one is held too.
        """

        def hold(handler: Callable[..., Any], *arguments: Any) -> None:
            try:
                handler(*arguments)
            except BaseException as error:
                if self._is_guarded:
                    raise
                self._error = error

        with ExitStack() as restore:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    if callable(handler := signal.getsignal(number)):
                        restore.callback(signal.signal, number, handler)
                        signal.signal(number, functools.partial(hold, handler))
            yield
        if self._error is not None:
            raise self._error

    def objective(self, n: int, x: Any, _: bool, value: Any) -> None:
        value[0] = self._functions.objective(_copied(x, n))

    def gradient(self, n: int, x: Any, _: bool, values: Any) -> None:
        _fill(values, self._functions.gradient(_copied(x, n)))

    def constraints(self, n: int, x: Any, _: bool, m: int, values: Any) -> None:
        _fill(values, self._functions.constraints(_copied(x, n)))

    def jacobian(self, n: int, x: Any, _: bool, m: int, entries: int, *matrix: Any) -> None:
        _fill_sparse(matrix, self.jacobian_places, lambda: self._functions.jacobian(_copied(x, n)))

    def hessian(
        self, n: int, x: Any, _: bool, weight: float, m: int, multipliers: Any, *rest: Any
    ) -> None:
        def values() -> Array:
            return self._functions.hessian(_copied(x, n), _copied(multipliers, m), weight)

        _fill_sparse(rest[-3:], self.hessian_places, values)

    def intermediate(self, *report: Any) -> bool:
        return bool(self._functions.intermediate(*report))


def _pointer(numbers: Array) -> Any:
    """To the array itself if it is of contiguous floats, so that IPOPT can write to it."""
    return np.ascontiguousarray(numbers, dtype=float).ctypes.data_as(NUMBERS)


def _copied(pointer: Any, length: int) -> Array:
    return as_array(pointer, (length,)).copy() if length else np.zeros(0)


def _fill(pointer: Any, numbers: Any) -> None:
    if len(numbers):
        as_array(pointer, (len(numbers),))[:] = numbers


def _fill_sparse(matrix: tuple[Any, ...], places: Any, values: Callable[[], Array]) -> None:
    """IPOPT asks for the rows and columns first, and from then on for the values."""
    if matrix[2]:
        _fill(matrix[2], values())
    else:
        _fill(matrix[0], places[0])
        _fill(matrix[1], places[1])
