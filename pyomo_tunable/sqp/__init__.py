"""The algorithms, on arrays and callables only."""

import numpy as np

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.problem import Problem
from pyomo_tunable.result import Result, Status, Stop
from pyomo_tunable.scaling import scaled_start, starting_sizes
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.accuracy.models import Models
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.exact import exact_sqp
from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.optimality import row_bounds
from pyomo_tunable.sqp.presets import examinations
from pyomo_tunable.sqp.progress import Observer, Progress
from pyomo_tunable.sqp.safeguards.restart import Restart
from pyomo_tunable.sqp.safeguards.violation_peak import ViolationPeak
from pyomo_tunable.sqp.termination.verdict import Termination
from pyomo_tunable.sqp.tunable import tunable_sqp


def solve(problem: Problem, settings: Settings, observer: Observer | None = None) -> Result:
    """Solves ``problem``: with its blocks' surrogates if it has any, else on the true functions.

    Whatever ends the solve, short of a bug in a callback, gives a result with the best point.
    """
    tunable = settings.use_surrogates and any(block.surrogate for block in problem.blocks)
    _check_blocks(problem, settings)
    with open_boxes(problem, settings, starting_sizes(problem)) as (boxes, ledger):
        progress = Progress(problem, ledger, observer)
        try:
            if np.greater(*row_bounds(problem)).any():
                raise Stop(Status.INFEASIBLE, "A lower bound exceeds its upper bound.")
            start, scaling = scaled_start(problem, boxes)
            stepper = Stepper(problem, settings, scaling, progress.history)
            recoveries = [ViolationPeak(stepper), Restart(stepper)]
            termination = Termination(stepper, progress, examinations(stepper), recoveries)
            if tunable:
                models = Models(problem, boxes, scaling)
                tunable_sqp(OuterIteration(models, stepper, termination, progress), start)
            exact_sqp(Model(problem, boxes), start, stepper, termination, progress)
        except Stop as stop:
            return progress.result(stop.status, stop.detail)
        except EvaluationError as error:
            status = Status.EVALUATION_FAILED if progress.history else Status.START_FAILED
            return progress.result(status, str(error))
        except KeyboardInterrupt:
            return progress.result(Status.INTERRUPTED)


def _check_blocks(problem: Problem, settings: Settings) -> None:
    for block in problem.blocks:
        if settings.use_surrogates and block.surrogate is not None:
            continue
        if block.value is None:
            raise ValueError(f"Block '{block.name}' has no value, so it needs use_surrogates=True.")
