"""Fields and tapes: tunable_sqp beside the optimisers that pyadjoint offers."""

import os

# PETSc reads the command line too, and would complain of every option that is not its own.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
