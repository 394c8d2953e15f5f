"""An SQP solver for Pyomo models that contain expensive simulations.

Importing the package registers the solvers ``tunable_sqp`` and ``tunable_ipopt`` with Pyomo.
The names in ``__all__`` are the public interface. Every module below is private.
"""

from pyomo_tunable.components.block import TunableBlock
from pyomo_tunable.components.check import check_block
from pyomo_tunable.components.program import ExternalProgram
from pyomo_tunable.components.short_forms import TunableConstraint, TunableObjective
from pyomo_tunable.errors import CheckpointError, EvaluationError
from pyomo_tunable.report import Comparison, History, Summary, plot_convergence
from pyomo_tunable.solvers import registry  # noqa: F401
from pyomo_tunable.solvers.compare import compare
from pyomo_tunable.surrogate import Request, Surrogate
from pyomo_tunable.surrogates import AtTolerance, Average, Levels, LowFidelity
from pyomo_tunable.verification import CheckReport

__version__ = "0.1.0"

__all__ = [
    "AtTolerance",
    "Average",
    "CheckReport",
    "CheckpointError",
    "Comparison",
    "EvaluationError",
    "ExternalProgram",
    "History",
    "Levels",
    "LowFidelity",
    "Request",
    "Summary",
    "Surrogate",
    "TunableBlock",
    "TunableConstraint",
    "TunableObjective",
    "check_block",
    "compare",
    "plot_convergence",
]
