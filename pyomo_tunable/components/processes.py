"""Ends a program together with everything that it started."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

# A launcher such as mpiexec needs a moment to end its processes on other machines.
GRACE_SECONDS = 1.0
PROCESS_POLL_SECONDS = 0.02


class _Process(NamedTuple):
    parent: int
    group: int
    session: int


def end_with_children(process: subprocess.Popen[bytes]) -> None:
    """Asks, and then forces, a process that leads its own session and its descendants to end."""
    if not hasattr(os, "killpg"):
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        process.wait()
        return
    groups, deadline = _groups(process.pid), time.monotonic() + GRACE_SECONDS
    try:
        _send(groups, signal.SIGTERM)
        # A shell ends at once, so the grace is for whatever it leaves behind too.
        while (process.poll() is None or _any_alive(groups)) and time.monotonic() < deadline:
            time.sleep(PROCESS_POLL_SECONDS)
    finally:
        _send(groups | _groups(process.pid), signal.SIGKILL)
        process.wait()


@contextmanager
def signals_held() -> Iterator[None]:
    """Puts off Ctrl-C and SIGTERM until the exit, so that no program starts unknown to us."""
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if is_main and callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def unwinding_at_sigterm() -> Iterator[None]:
    """Where SIGTERM would end this process at once, as in a pool's worker, it first ends a wait."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    received = []

    def unwind(*_: object) -> None:
        received.append(True)
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise SystemExit

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)


def _send(groups: set[int], number: int) -> bool:
    """True if any of the groups exists."""
    exists = False
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)
            exists = True
    return exists


def _any_alive(groups: set[int]) -> bool:
    if processes := _processes():
        return any(process.group in groups for process in processes.values())
    return _send(groups, 0)


def _processes() -> dict[int, _Process]:
    """Those that have not ended, by their ids. Without /proc, none."""
    processes = {}
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError):
            state, *numbers = (path / "stat").read_bytes().rpartition(b")")[2].split()[:4]
            if state != b"Z":
                processes[int(path.name)] = _Process(*map(int, numbers))
    return processes


def _groups(leader: int) -> set[int]:
    """The process groups of a session and of its descendants. Without /proc, only the leader's."""
    processes, family = _processes(), set[int]()
    found = {pid for pid, process in processes.items() if process.session == leader}
    while found:
        family |= found
        found = {pid for pid, process in processes.items() if process.parent in family} - family
    return {leader} | {processes[pid].group for pid in family}
