"""The algorithms, on arrays and callables only."""

from functools import partial
from typing import NoReturn

import numpy as np

from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.evaluation.start import confine_runs, mark_limits
from pyomo_tunable.problem import Problem
from pyomo_tunable.result import Result, Status, Stop
from pyomo_tunable.scaling import Scaling, starting_sizes
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.accuracy.conditions import Accuracy
from pyomo_tunable.sqp.accuracy.ladder import Ladder
from pyomo_tunable.sqp.accuracy.models import Models
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.accuracy.rules import ModelRules
from pyomo_tunable.sqp.exact import exact_sqp
from pyomo_tunable.sqp.iterate import Stepper, StepRules
from pyomo_tunable.sqp.optimality import row_bounds
from pyomo_tunable.sqp.presets import rules_of
from pyomo_tunable.sqp.progress import Observer, Progress
from pyomo_tunable.sqp.resumption import learn_along, resume
from pyomo_tunable.sqp.termination.verdict import Remedies, Termination
from pyomo_tunable.sqp.tunable import tunable_sqp


def solve(problem: Problem, settings: Settings, observer: Observer | None = None) -> Result:
    """Solves ``problem``: on models of its blocks if there are any, else on the true functions.

    Whatever ends the solve, short of a bug in a callback, gives a result with the best point.
    """
    _check_blocks(problem, settings)
    with open_boxes(problem, settings, starting_sizes(problem), reports_departure=True) as (
        boxes,
        ledger,
    ):
        progress = Progress(problem, ledger, observer)
        try:
            if np.greater(*row_bounds(problem)).any():
                raise Stop(Status.INFEASIBLE, "A lower bound exceeds its upper bound.")
            model = Model(problem, boxes)
            resume(model, lambda path: _iterate(model, path, progress))
        except Stop as stop:
            return progress.result(stop.status, stop.detail)
        except EvaluationError as error:
            status = Status.EVALUATION_FAILED if progress.history else Status.START_FAILED
            return progress.result(status, str(error))
        except KeyboardInterrupt:
            return progress.result(Status.INTERRUPTED)
        except BaseException as error:
            progress.attach_to(error)
            raise


def _iterate(model: Model, path: list[Array], progress: Progress) -> NoReturn:
    """Solves from the last point of ``path``, whose first is the user's start."""
    problem, settings, start = model.problem, progress.ledger.settings, path[-1]
    scaling = Scaling(problem, model.boxes, path[0])
    rules = rules_of(ModelRules, settings.preset)
    fitted = rules.interpolates(model.boxes, settings) or []
    mark_limits(problem, fitted, start)
    stepper = Stepper(
        problem, settings, scaling, progress.history, rules_of(StepRules, settings.preset)
    )
    has_models = fitted or (settings.use_surrogates and any(b.surrogate for b in problem.blocks))
    ladders = [
        Ladder(box, start, rules, box in fitted, partial(scaling.output_sizes, rows))
        for box, rows in zip(model.boxes, model.rows, strict=True)
        if has_models
    ]
    confine_runs(problem, [each for box in fitted for each in (box, *box.followers)], start)
    if len(path) > 1:
        learn_along(path, model, stepper)
    elif has_models:
        firsts = [ladder.first_simulator(start) for ladder in ladders]
        thoroughly = [ladder.upcoming for ladder in ladders if ladder.rungs.truth in fitted]
        scaling.probe(start, firsts, thoroughly)
    else:
        scaling.probe(start, model.boxes)
    termination = Termination(stepper, progress, rules_of(Remedies, settings.preset))
    if not has_models:
        exact_sqp(model, start, stepper, termination, progress)
    models = Models(problem, model.boxes, ladders)
    accuracy = Accuracy(settings, sum(box.shape[0] for box in model.boxes), rules)
    tunable_sqp(OuterIteration(models, accuracy, stepper, termination, progress), start)


def _check_blocks(problem: Problem, settings: Settings) -> None:
    for block in problem.blocks:
        if settings.use_surrogates and block.surrogate is not None:
            continue
        if block.value is None:
            raise ValueError(f"Block '{block.name}' has no value, so it needs use_surrogates=True.")
