"""Lets the true functions decide what it means that a model offers no step."""

from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.sqp.accuracy.models import can_anchor
from pyomo_tunable.sqp.accuracy.outer import OuterIteration
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination.precision import to_central_differences


def confirm_iterate(outer: OuterIteration, search: LineSearch | None, hidden: float = 0.0) -> None:
    """Replaces the model or the iterate by a better one, or stops the solve with a verdict."""
    point = outer.point
    if not outer.accuracy.suffices_for_answer(outer.iterate):
        outer.refine(0.0, point.x)
        return
    if not outer.iterate.settled and (mended := outer.models.reviewed(point)):
        outer.replace_model(mended)
        return
    if to_central_differences(point) or can_anchor(point):
        outer.anchor()
        return
    try:
        restart = outer.termination.go_on_or_stop(outer.iterate, search, hidden)
        outer.radius.reset(point)
        if restart.x is point.x:
            outer.anchor()
        else:
            outer.progress.check_limits()
            outer.start_at(restart.x)
    except EvaluationError as error:
        outer.retreat(error)
