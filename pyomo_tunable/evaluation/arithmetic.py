"""Keeps the state of the process out of the solver's arithmetic.

The number of BLAS threads changes the last bits of a fit. A library built with -ffast-math, such as
a Firedrake kernel, makes the process flush tiny numbers to zero, and IPOPT then fails on a problem
without curvature. Imports and simulators change both at any time, and a resumed solve would leave
its path. So the solver has one thread and the standard modes, and users' code has its own.
"""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# glibc's FE_DFL_ENV, and more bytes than any fenv_t has.
DEFAULT_ENVIRONMENT, ENVIRONMENT_BYTES = -1, 512


class _Threads:
    """The BLAS libraries' threads, which belong to the whole process and so to all its solves."""

    lock = threading.Lock()
    holders = 0
    former: list[tuple[Any, int]] = []

    @classmethod
    def hold(cls, change: int) -> None:
        with cls.lock:
            cls.holders += change
            if cls.holders == 0:
                for library, count in cls.former:
                    library.set_num_threads(count)
            elif cls.holders == change == 1:
                counts = ((library, library.num_threads) for library in _blas())
                cls.former = [(library, count) for library, count in counts if count != 1]
                for library, _ in cls.former:
                    library.set_num_threads(1)


class Arithmetic:
    """One solve's. It leaves the threads alone if simulators may be running in other ones."""

    def __init__(self, owns_threads: bool) -> None:
        self._owns_threads, self._is_standard = owns_threads, False
        self._modes = ctypes.create_string_buffer(ENVIRONMENT_BYTES)

    @contextmanager
    def standard(self, is_wanted: bool = True) -> Iterator[None]:
        """The solver's arithmetic within the block; or, if not ``is_wanted``, the user's."""
        before = self._is_standard
        self._switch(is_wanted)
        try:
            yield
        finally:
            self._switch(before)

    def _switch(self, to_standard: bool) -> None:
        if to_standard == self._is_standard:
            return
        self._is_standard = to_standard
        if (libm := _libm()) is not None:
            if to_standard:
                libm.fegetenv(self._modes)
            libm.fesetenv(ctypes.c_void_p(DEFAULT_ENVIRONMENT) if to_standard else self._modes)
        if self._owns_threads:
            _Threads.hold(1 if to_standard else -1)


@cache
def _libm() -> Any:
    return ctypes.CDLL("libm.so.6") if platform.libc_ver()[0] == "glibc" else None


@cache
def _blas() -> list[Any]:
    """NumPy's and SciPy's are loaded before any solve."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
