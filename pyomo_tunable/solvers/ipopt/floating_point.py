"""Gives IPOPT the standard floating-point modes.

A library built with -ffast-math, such as a Firedrake kernel, makes the whole process flush tiny
numbers to zero. IPOPT then fails to compute a step for a problem without curvature.
"""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# glibc's FE_DFL_ENV, and more bytes than any fenv_t has.
DEFAULT_ENVIRONMENT, ENVIRONMENT_BYTES = -1, 512


@contextmanager
def standard_modes() -> Iterator[None]:
    """Sets them for this thread, with glibc, and then restores the former ones."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libm, former = ctypes.CDLL("libm.so.6"), ctypes.create_string_buffer(ENVIRONMENT_BYTES)
    libm.fegetenv(former)
    libm.fesetenv(ctypes.c_void_p(DEFAULT_ENVIRONMENT))
    try:
        yield
    finally:
        libm.fesetenv(former)
