"""A simulator that is a program of its own."""

import copy
import dataclasses
import datetime
import math
import numbers
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyomo_tunable.arrays import Array
from pyomo_tunable.components.lease import Lease, lease
from pyomo_tunable.components.processes import end_with_children, signals_held, unwinding_at_sigterm
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.problem import Block, Problem

QUOTED_BYTES = 600
# A run on an executor looks this often whether its solve has ended.
WATCH_SECONDS = 0.1


class ExternalProgram:
    """A ``value`` callback that runs a program, each time in a new folder and without a shell.

    A time-out, a non-zero exit or a result that cannot be read is a failed evaluation.

    Args:
        command: The executable and its arguments, as a list. The executable is looked for now; the
            arguments reach it as they are, so a relative path in them starts at the run's folder.
        write: ``write(x, folder)`` makes the input files. ``folder`` is a ``pathlib.Path``.
        read: ``read(folder)`` returns the outputs. The files ``stdout`` and ``stderr`` are there.
        timeout: Seconds after which the program and its children are ended.
        directory: Where the runs' folders are made and kept. Without it, they are temporary.
    """

    _lease: Lease | None = None

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        write: Callable[[Array, Path], Any],
        read: Callable[[Path], Any],
        timeout: float | None = None,
        directory: str | os.PathLike[str] | None = None,
    ) -> None:
        if not (callable(write) and callable(read)):
            raise TypeError(
                "ExternalProgram takes the functions write(x, folder) and read(folder)."
            )
        if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
            raise ValueError(f"ExternalProgram: timeout must be seconds above 0, not {timeout!r}.")
        self.command = _checked(command)
        self.write = write
        self.read = read
        self.timeout = timeout
        self.directory = None if directory is None else Path(directory).expanduser().absolute()
        if self.directory is not None:
            self.directory.mkdir(parents=True, exist_ok=True)

    @property
    def wrapped_callbacks(self) -> tuple[Any, ...]:
        """The user's code, which a checkpoint watches for changes."""
        return self.write, self.read

    def __call__(self, x: Array) -> Any:
        """The outputs at ``x``."""
        if self.directory is None:
            with tempfile.TemporaryDirectory(prefix="run-", ignore_cleanup_errors=True) as folder:
                return self._simulate(x, Path(folder))
        self.directory.mkdir(parents=True, exist_ok=True)  # a worker may be on another machine
        prefix = f"{datetime.datetime.now():%Y%m%d-%H%M%S.%f}-"
        return self._simulate(x, Path(tempfile.mkdtemp(prefix=prefix, dir=self.directory)))

    def _simulate(self, x: Array, folder: Path) -> Any:
        has_ended = None if self._lease is None else self._lease.watch()
        self.write(x, folder)
        try:
            with unwinding_at_sigterm():
                code = self._run(folder, has_ended)
        except subprocess.TimeoutExpired:
            raise self._failure(f"timed out after {self.timeout:g} s", folder) from None
        if code != 0:
            end = f"exited with code {code}" if code > 0 else f"was ended by signal {-code}"
            raise self._failure(end, folder)
        try:
            outputs = self.read(folder)
        except Exception as error:
            cause = f"left no result ({type(error).__name__} in read: {error!s:.200})"
            raise self._failure(cause, folder) from error
        if outputs is None:
            raise self._failure("left no result (read returned None)", folder)
        return outputs

    def _run(self, folder: Path, has_ended: Callable[[], bool] | None) -> int:
        process = None
        try:
            with (
                (folder / "stdout").open("wb") as stdout,
                (folder / "stderr").open("wb") as stderr,
                signals_held(),
            ):
                process = subprocess.Popen(
                    self.command,
                    cwd=folder,
                    env=os.environ | {"PWD": str(folder)},
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                )
            deadline = time.monotonic() + (self.timeout or math.inf)
            while has_ended and deadline - time.monotonic() > WATCH_SECONDS:
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(WATCH_SECONDS)
                if has_ended():
                    raise self._failure("was ended with its solve", folder)
            return process.wait(self.timeout and max(deadline - time.monotonic(), 0))
        except BaseException:
            if process is not None:
                end_with_children(process)
            raise

    def _failure(self, cause: str, folder: Path) -> EvaluationError:
        where = "" if self.directory is None else f" in '{folder}'"
        message = f"'{Path(self.command[0]).name}' {cause}{where}."
        for stream in ("stderr", "stdout"):
            if end := _end_of(folder / stream):
                return EvaluationError(f'{message} Its {stream} ends: "{end}"')
        return EvaluationError(message)


@contextmanager
def with_leased_programs(problem: Problem) -> Iterator[Problem]:
    """The problem, with programs whose runs on an executor end at the exit."""
    if not any(isinstance(block.value, ExternalProgram) for block in problem.blocks):
        yield problem
        return
    with lease() as held:
        yield dataclasses.replace(problem, blocks=[_leased(b, held) for b in problem.blocks])


def _leased(block: Block, held: Lease) -> Block:
    if not isinstance(block.value, ExternalProgram):
        return block
    program = copy.copy(block.value)
    program._lease = held
    return dataclasses.replace(block, value=program)


def _checked(command: Any) -> list[str]:
    """The command as text, with an executable that is found from any folder."""
    if not isinstance(command, list | tuple) or not command:
        raise TypeError(
            "ExternalProgram: command must be a list of arguments, such as "
            f"['ngspice', '-b', 'circuit.cir'], not {command!r:.60}. No shell is used."
        )
    for word in command:
        if not isinstance(word, str | os.PathLike):
            raise TypeError(f"ExternalProgram: {word!r:.60} in command must be text or a path.")
    name, *arguments = map(os.fspath, command)
    if (found := shutil.which(name)) is None:
        raise FileNotFoundError(
            f"ExternalProgram: the executable {name!r} was not found, or may not be executed. "
            "Install it, put its folder on PATH, or give its full path."
        )
    return [name if os.path.isabs(found) else os.path.abspath(found), *arguments]


def _end_of(path: Path) -> str:
    """The last lines of a file, on one line."""
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - QUOTED_BYTES))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    return " | ".join(line.strip() for line in lines if line.strip())
