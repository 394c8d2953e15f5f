"""The line-search SQP with the l1 merit function: Algorithm 1 of Grundvig and Heinkenschloss."""

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.termination.verdict import Termination


def exact_sqp(model: Model, start: Array, stepper: Stepper, progress: Progress) -> None:
    """Iterates on the true functions. Returns at an optimum, and raises ``Stop`` otherwise."""
    termination = Termination(stepper, progress)
    iterate = stepper.assess(model.differentiated_at(start))
    progress.record(iterate, stepper.merit)
    while True:
        search = move = None
        if not iterate.converged:
            progress.check_limits()
            search = stepper.direction(iterate)
        if search is not None and not termination.is_dead_end(iterate, search):
            move = search.backtrack(search.first_alpha, settled=iterate.settled)
        if search is not None and move is not None:
            stepper.accept(search, move)
            iterate = stepper.assess(move.point)
            decrease = search.account(move)
            progress.record(iterate, stepper.merit, step_length=move.alpha, decrease=decrease)
        elif (restart := termination.second_opinion(iterate, search)) is not None:
            moved, iterate = restart.x is not iterate.point.x, stepper.assess(restart)
            if moved:
                progress.record(iterate, stepper.merit)
        else:
            return
