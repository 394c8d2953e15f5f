"""``python -m firedrake_models``."""

import gc
import sys

from firedrake_models.boussinesq.command import main

if __name__ == "__main__":
    gc.freeze()  # the modules' objects, which every full collection would search again
    sys.exit(main())
