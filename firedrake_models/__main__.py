"""``python -m firedrake_models``."""

import sys

from firedrake_models.boussinesq.command import main

if __name__ == "__main__":
    sys.exit(main())
