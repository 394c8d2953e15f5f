"""Firedrake simulations as tunable blocks of a Pyomo model."""

import gc
import os
import signal
from contextlib import suppress
from importlib.util import find_spec

# Firedrake runs in parallel through MPI, and threads inside each rank slow it down.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# PETSc reads the command line too, and would complain of every option that is not its own.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")

if find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        "firedrake_models needs Firedrake. Run `make setup` in a checkout of pyomo-tunable, or "
        "install pyomo-tunable into an environment that has Firedrake "
        "(https://www.firedrakeproject.org/install.html).",
        name="firedrake",
    )

# These imports make a million objects and no garbage, and the collector would search them often.
_collects = gc.isenabled()
gc.disable()
try:
    from firedrake_models.block import Simulator
    from firedrake_models.problem import Expansion, SteadyProblem
    from firedrake_models.taped import TapedSimulator
finally:
    if _collects:
        gc.enable()

# PETSc ends the process at a broken pipe, as when a pool's worker dies. Python would raise.
with suppress(ValueError, TypeError):  # not the main thread, or not Python's handler
    signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))

__all__ = ["Expansion", "Simulator", "SteadyProblem", "TapedSimulator"]
