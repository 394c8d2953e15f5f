"""The line-search SQP with the l1 merit function: Algorithm 1 of Grundvig and Heinkenschloss.

Names in parentheses are the labels of the paper's source.
"""

from typing import NoReturn

from pyomo_tunable.arrays import Array
from pyomo_tunable.evaluation.model import Model
from pyomo_tunable.sqp.iterate import Stepper
from pyomo_tunable.sqp.progress import Progress
from pyomo_tunable.sqp.termination.verdict import Termination


def exact_sqp(
    model: Model, start: Array, stepper: Stepper, termination: Termination, progress: Progress
) -> NoReturn:
    """Iterates on the true functions, until ``Stop`` is raised with a verdict or a limit."""
    first = stepper.assess(model.differentiated_at(start))
    progress.record(first, stepper.merit)
    if (iterate := termination.opening(first)).point is not first.point:
        progress.record(iterate, stepper.merit)
        progress.adopt(iterate)
    while True:
        # The stopping test; then the step (exact-kkt) and the penalty (rho).
        search = None if iterate.converged else stepper.direction(iterate)
        # Backtracking to sufficient decrease (exact-merit-sd).
        move = None
        if search is not None and not termination.is_dead_end(iterate, search):
            progress.check_limits()
            move = search.backtrack(1.0)
        if search is not None and move is not None:
            stepper.accept(search, move)
            iterate = stepper.assess(move.point)
            decrease = search.account(move)
            progress.record(iterate, stepper.merit, step_length=move.alpha, decrease=decrease)
            del search  # its Hessian is as large as the next one
            continue
        point = termination.go_on_or_stop(iterate, search)
        progress.ledger.check_time()
        has_moved, iterate = point.x is not iterate.point.x, stepper.assess(point)
        if has_moved:
            progress.check_limits()
            progress.record(iterate, stepper.merit)
