"""Ends a program together with everything that it started."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

# A launcher such as mpiexec needs a moment to end its processes on other machines.
GRACE_SECONDS = 1.0


def end_with_children(process: subprocess.Popen[bytes]) -> None:
    """Asks, and then forces, a process that leads its own session and its descendants to end."""
    if not hasattr(os, "killpg"):
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        process.wait()
        return
    groups = _groups(process.pid)
    try:
        _send(groups, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE_SECONDS)
    finally:
        _send(groups | _groups(process.pid), signal.SIGKILL)
        process.wait()


def _send(groups: set[int], number: signal.Signals) -> None:
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)


def _groups(leader: int) -> set[int]:
    """The process groups of a session and of its descendants. Without /proc, only the leader's."""
    processes = {}
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, ValueError):
            parent, group, session = (path / "stat").read_bytes().rpartition(b")")[2].split()[1:4]
            processes[int(path.name)] = int(parent), int(group), int(session)
    family: set[int] = set()
    found = {pid for pid, (_, _, session) in processes.items() if session == leader}
    while found:
        family |= found
        found = {pid for pid, (parent, _, _) in processes.items() if parent in family} - family
    return {leader} | {processes[pid][1] for pid in family}
