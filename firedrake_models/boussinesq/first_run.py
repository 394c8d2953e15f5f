"""On a first run, a second process compiles the forms from the other end of the list.

The two meet in Firedrake's caches on disk, so the wait is about half as long.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
from pyop2.configuration import configuration

from firedrake_models.boussinesq import Boussinesq
from firedrake_models.boussinesq.experiment import coarse_refinements
from firedrake_models.full import FullModel
from firedrake_models.reduced.level import Level
from firedrake_models.reduced.model import Tally


def is_first_run() -> bool:
    """Whether Firedrake has compiled nothing yet. All ranks get the first one's answer."""
    return fd.COMM_WORLD.bcast(not any(Path(configuration["cache_dir"]).glob("**/*.so")))


@contextmanager
def compiling_alongside(refinement: int) -> Iterator[None]:
    """Has a spare core, if there is one, compile what a solve at this refinement needs last."""
    if fd.COMM_WORLD.size > 1 or (os.cpu_count() or 1) < 2:
        yield
        return
    command = [sys.executable, "-m", __name__, str(refinement)]
    quiet = subprocess.DEVNULL
    # With an explicit environment it does not inherit what MPI has set for this process.
    with subprocess.Popen(command, stdout=quiet, stderr=quiet, env=dict(os.environ)) as process:
        try:
            yield
        finally:
            process.kill()


def _compile_backwards(refinement: int) -> None:
    meshes = coarse_refinements(refinement) or [refinement]
    # The kernels do not depend on the flow's numbers.
    models = [FullModel(Boussinesq(1.0, 1.0, refinement=each).problem) for each in meshes]
    for model in models:
        Level(model, Tally()).compile(is_source=True)
    for form in reversed(models[0].assembler.forms()):
        form.assemble()


if __name__ == "__main__":
    _compile_backwards(int(sys.argv[1]))
