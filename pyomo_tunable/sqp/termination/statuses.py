"""The table from evidence to status."""

import numpy as np

from pyomo_tunable.arrays import largest
from pyomo_tunable.evaluation.resolution import CLEAR
from pyomo_tunable.result import Status
from pyomo_tunable.scaling.equilibration import reciprocal
from pyomo_tunable.settings import Settings
from pyomo_tunable.sqp.optimality import STALE, output_noise, violations
from pyomo_tunable.sqp.search.line_search import LineSearch
from pyomo_tunable.sqp.termination import evidence
from pyomo_tunable.sqp.termination.findings import Findings, noisiest_output
from pyomo_tunable.sqp.termination.precision import differenced
from pyomo_tunable.sqp.termination.trials import Surroundings

# A gain is negligible below the first share of the objective and of its variation, or below the
# second share of the variation alone.
NEGLIGIBLE, FAINT = 1e-3, 1e-5
# A kink may hide what its slope gains over this length.
KINK_REACH = 0.1
ON_PLATEAU = "A violated constraint does not respond to the variables near the last point."
AT_EDGE = "The last point lies at the edge of a region in which runs fail."


def excuse_small_kink(around: Surroundings, findings: Findings) -> float:
    """Drops a kink that acts as slight noise, as in a mean over samples. Returns what it hides."""
    hidden = KINK_REACH * findings.jump
    if hidden > NEGLIGIBLE * min(around.variation, abs(around.point.objective)):
        return 0.0
    findings.kink = None
    return hidden


def status_of(
    around: Surroundings,
    search: LineSearch | None,
    findings: Findings,
    hidden: float,
    level: float,
    settings: Settings,
) -> tuple[Status, str]:
    """The status of an iterate that nothing is left to try at, and the particulars.

    ``hidden`` is the gain that the errors of estimated derivatives may conceal. ``level`` is the
    objective's largest magnitude so far: a variation far above it may come from a wrong size.
    """
    iterate, problem = around.iterate, around.point.model.problem
    is_stationary = evidence.is_stationary(iterate, search) or around.has_vanished()
    # A slope that rises on one side and fails on the other is an edge, and no small kink.
    is_rough = not findings.has_failed and (
        (search is not None and search.gain <= hidden and findings.jump < np.inf)
        or _is_within_roughness(around, search)
    )
    has_ended = (
        is_stationary
        or evidence.is_gain_unresolved(iterate, search)
        or (evidence.is_step_futile(iterate, search) and findings.is_bracketed)
        or is_rough
    )
    has_slopes = all(block.jacobian or not block.value for block in problem.blocks)
    # Each free direction of a difference may hide as much as one run does.
    freedom = max(around.held.free.sum() - around.held.constraints.sum(), 1)
    blur = evidence.objective_noise(iterate) * (freedom if differenced(around.point) else 1)
    unseen = 0.0 if is_stationary and has_slopes else max(blur, hidden)
    is_negligible = unseen <= max(
        NEGLIGIBLE * min(around.variation, abs(around.point.objective)),
        FAINT * min(around.variation, STALE * level or np.inf),
    )
    is_negligible &= not _is_violation_drowned(around, settings)
    # Slopes from noisy values may vanish by chance.
    doubt = 0.0 if has_slopes else unseen / max(1.0, abs(around.point.objective))
    misses_tol = settings.is_set("tol") and max(iterate.reported, doubt) > settings.tol
    misses_tol &= bool(unseen) or iterate.stationarity > evidence.ROUND_OFF
    noise = noisiest_output(iterate)
    accuracy = f"{noise} The objective is optimal to about {unseen:.0e}.".strip()
    accuracy *= bool(
        unseen > evidence.ROUND_OFF * max(around.variation, abs(around.point.objective))
    )
    failure = "" if search is None else search.failure or ""
    is_at_edge = not has_ended and (findings.has_failed or (search is not None and search.is_cut))
    is_least_infeasible = evidence.is_violation_stationary(iterate, search, nearly=True)

    table = (
        (is_at_edge, Status.EVALUATION_FAILED, f"{failure} {AT_EDGE}".strip()),
        (findings.wrong_entry or findings.better, Status.STALLED, ""),
        (findings.kink is not None, Status.STALLED, "The search has stopped at a kink."),
        (has_ended and is_negligible and not misses_tol, Status.OPTIMAL, accuracy),
        (noise and (has_ended or _is_within_noise(around)), Status.NOISY, noise),
        (findings.is_on_plateau, Status.STALLED, ON_PLATEAU),
        (is_least_infeasible, Status.INFEASIBLE, ""),
        (failure, Status.EVALUATION_FAILED, failure),
    )
    return next(((status, text) for holds, status, text in table if holds), (Status.STALLED, ""))


def _is_within_roughness(around: Surroundings, search: LineSearch | None) -> bool:
    """Whether fits are left with a gain that would refute nothing, as among many tiny kinks."""
    iterate = around.iterate
    return (
        search is not None
        and around.point.model.has_estimates
        and iterate.feasible
        and iterate.stationarity <= evidence.NEARLY_STATIONARY
        and search.gain <= around.slight()
    )


def _is_violation_drowned(around: Surroundings, settings: Settings) -> bool:
    """Whether noise excuses a violation of a constraint that has shown little else."""
    point = around.point
    is_missed = violations(point) > settings.constr_viol_tol
    if not (is_missed.any() and (noise := output_noise(point)).any()):
        return False
    uses = is_missed @ abs(point.derivatives.constraints_by_output) > 0
    for source, rows in zip(point.model.sources, point.model.rows, strict=True):
        runs = [run.arrays["result"] for run in source.box.memory.runs()]
        if runs and (uses[rows] & (CLEAR * noise[rows] > np.ptp(runs, axis=0))).any():
            return True
    return False


def _is_within_noise(around: Surroundings) -> bool:
    """Noise hides what lies within about its cube root, through differences, and no more."""
    iterate = around.iterate
    share = largest(output_noise(iterate.point) * reciprocal(iterate.scales.outputs, 0.0))
    return share > evidence.ROUND_OFF and iterate.distance**3 <= 1e3 * share
