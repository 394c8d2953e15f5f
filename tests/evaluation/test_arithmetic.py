"""A solve takes the same steps whatever state the process is in, and leaves that state to users."""

import ctypes
import subprocess
import zlib

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

TINY = float.fromhex("0x1p-1022")


def flushes():
    return np.float64(TINY) / np.float64(4) == 0


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if "scipy" in pool["filepath"]}


def rough(x):
    """Its noise depends on every bit of the inputs."""
    return np.hypot(1, x - [1, 2]).sum() + 0.3 * zlib.crc32(x.tobytes()) / 2**32


@pytest.fixture
def fast_math(tmp_path):
    """Switches to flushing tiny numbers, as a library built with -ffast-math does when loaded."""
    source = "#include <xmmintrin.h>\nvoid flush(void) { _mm_setcsr(_mm_getcsr() | 0x8040); }"
    source = f"""#ifdef __x86_64__\n{source}\n#else
    void flush(void) {{ __builtin_aarch64_set_fpcr(__builtin_aarch64_get_fpcr() | 1 << 24); }}
    #endif"""
    command = ["gcc", "-shared", "-fPIC", "-x", "c", "-", "-o", tmp_path / "flush.so"]
    subprocess.run(command, input=source.encode(), check=True)
    libm, former = ctypes.CDLL("libm.so.6"), ctypes.create_string_buffer(512)
    libm.fegetenv(former)
    yield ctypes.CDLL(str(tmp_path / "flush.so")).flush
    libm.fesetenv(former)


def test_the_number_of_threads_changes_no_run(solve_box):
    paths = []
    for count in (1, 2):
        path, seen = [], set()

        def value(x, path=path, seen=seen):
            path.append(x.tobytes())
            seen |= threads() if len(path) == 5 else set()
            return rough(x)

        with threadpool_limits(count, "blas"):
            solve_box([3.0, -1.0], value, max_evaluations=40)
            assert seen == threads() == {count}
        paths.append(path)
    assert paths[0] == paths[1]


def test_a_simulator_keeps_its_modes_to_itself(solve_box, fast_math, monkeypatch):
    in_simulator, in_solver, eigh = [], [], np.linalg.eigh

    def value(x):
        in_simulator.append(flushes())
        fast_math()
        return np.cosh(x).sum()

    monkeypatch.setattr(np.linalg, "eigh", lambda a: in_solver.append(flushes()) or eigh(a))
    solve_box([3.0, -1.0], value, max_evaluations=10)
    assert in_solver and not any(in_solver)
    assert all(in_simulator[1:]) and flushes()
