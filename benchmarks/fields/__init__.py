"""Fields and tapes: tunable_sqp beside the optimisers that pyadjoint offers."""

import os
from contextlib import suppress

# PETSc reads the command line too, and would complain of every option that is not its own.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
os.environ.setdefault("GADOPT_LOGLEVEL", "WARNING")

with suppress(ImportError):  # it adds to UFL, which it can do only before the first form
    import firedrake  # noqa: F401
    import irksome  # noqa: F401
