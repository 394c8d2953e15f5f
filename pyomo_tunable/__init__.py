"""An SQP solver for Pyomo models that contain expensive simulations.

The names in ``__all__`` are the public interface. Every module below is private.
"""

from pyomo_tunable.errors import CheckpointError, EvaluationError
from pyomo_tunable.surrogate import Request, Surrogate

__version__ = "0.1.0"

__all__ = ["CheckpointError", "EvaluationError", "Request", "Surrogate"]
