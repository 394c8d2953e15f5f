"""The algorithms, on arrays and callables only."""

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.start import starting_point
from pyomo_tunable.problem import Problem
from pyomo_tunable.result import Result, Status, Stop
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.accuracy.models import Models
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.exact import exact_sqp
from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.optimality import row_bounds
from pyomo_tunable.sqp.progress import Observer, Progress
from pyomo_tunable.sqp.step.curvature import require_dense_size
from pyomo_tunable.sqp.tunable import tunable_sqp


def solve(problem: Problem, settings: Settings, observer: Observer | None = None) -> Result:
    """Solves ``problem``: with its blocks' surrogates if it has any, else on the true functions.

    Whatever ends the solve, short of a bug in a callback, gives a result with the best point.
    """
    tunable = settings.use_surrogates and any(block.surrogate for block in problem.blocks)
    _check_blocks(problem, settings)
    with open_boxes(problem, settings) as (boxes, ledger):
        progress = Progress(problem, ledger, observer)
        stepper = Stepper(problem, settings, progress.history)
        try:
            if np.greater(*row_bounds(problem)).any():
                raise Stop(Status.INFEASIBLE, "A lower bound exceeds its upper bound.")
            start = starting_point(problem, boxes)
            if tunable:
                tunable_sqp(OuterIteration(Models(problem, boxes), stepper, progress), start)
            else:
                exact_sqp(Model(problem, boxes), start, stepper, progress)
        except Stop as stop:
            return progress.result(stop.status, stop.detail)
        except EvaluationError as error:
            status = Status.EVALUATION_FAILED if progress.history else Status.START_FAILED
            return progress.result(status, str(error))
        except KeyboardInterrupt:
            return progress.result(Status.INTERRUPTED)
        return progress.result(Status.OPTIMAL)


def _check_blocks(problem: Problem, settings: Settings) -> None:
    for block in problem.blocks:
        if settings.use_surrogates and block.surrogate is not None:
            continue
        if block.value is None:
            raise ValueError(f"Block '{block.name}' has no value, so it needs use_surrogates=True.")
        if block.hessian is None:
            require_dense_size(block.name, len(block.inputs))
