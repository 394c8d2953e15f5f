"""What a solve reports: its status, its costs, its iterations and its answer."""

from dataclasses import dataclass, field
from enum import Enum

from pyomo_tunable.arrays import Array


class Status(Enum):
    """Why a solve ended. ``name.lower()`` is what users see; the value says what to try next."""

    OPTIMAL = "The point satisfies the first-order conditions within the tolerances."
    INFEASIBLE = (
        "The constraint violation is at a local minimum above zero. "
        "Check the constraints, or start elsewhere."
    )
    UNBOUNDED = (
        "The objective or the variables grow without limit over feasible points. "
        "Look for a missing bound or constraint."
    )
    STALLED = (
        "No step lowers the merit function. Test the derivatives with check_block, "
        "start elsewhere, or loosen tol."
    )
    NOISY = (
        "Noise in a block's values hides further progress. "
        "Run the simulator more accurately, give a jacobian, or loosen tol."
    )
    ITERATION_LIMIT = "max_iter was reached. Raise it, or solve again from this point."
    TIME_LIMIT = "time_limit was reached. Raise it; with a checkpoint, no simulation is repeated."
    EVALUATION_LIMIT = (
        "max_evaluations was reached. Raise it; with a checkpoint, no simulation is repeated."
    )
    REFINEMENT_LIMIT = (
        "A surrogate stayed too inaccurate after max_refinements refinements. "
        "Test it with check_block, make it honour request.tolerance, or set use_surrogates=False."
    )
    INTERRUPTED = "The solve was interrupted. Solve again to go on from the best point so far."
    USER_STOP = "The callback asked to stop. Solve again to go on from the best point so far."
    START_FAILED = (
        "The model cannot be evaluated at the starting point. Mend the cause, or start elsewhere."
    )
    EVALUATION_FAILED = (
        "Every trial point near the last iterate failed to evaluate. "
        "Bound the inputs to where the simulator works."
    )
    CHECKPOINT_FAILED = (
        "The checkpoint could not be written. Free some space and run the same script again."
    )


class Stop(BaseException):
    """Ends a solve from any depth. Not an ``Exception``, so that callbacks let it through."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail


@dataclass
class Costs:
    """What a solve has spent, over all blocks. Results read from a checkpoint count as well.

    ``simulations`` counts the calls of ``value``, finite differences included, and ``restored``
    those of them that came from the checkpoint. ``surrogate_calls`` counts the points at which a
    surrogate's value was taken. The times do not overlap: a simulation run by a builder is a
    simulation. What remains of ``seconds`` is the solver's own. ``cost`` is all the work of the
    simulators and builders, in true runs.
    """

    simulations: int = 0
    jacobians: int = 0
    hessians: int = 0
    surrogate_builds: int = 0
    surrogate_calls: int = 0
    failures: int = 0
    restored: int = 0
    simulation_seconds: float = 0.0
    build_seconds: float = 0.0
    surrogate_seconds: float = 0.0
    seconds: float = 0.0
    cost: float = 0.0


@dataclass(frozen=True)
class InnerIteration:
    """An iterate on a surrogate, starting with the Cauchy point."""

    objective: float
    constraint_violation: float
    kkt_residual: float


@dataclass(frozen=True)
class Decrease:
    """The terms of the paper's conditions for one outer step, in the objective's units.

    The merit values are the model's at the iterate, its Cauchy point and the next iterate, and the
    next model's there, all with one penalty. ``slope`` is the step length times the directional
    derivative, and ``round_off`` the slack of every comparison. Each error is raised to the power
    omega and may not exceed its bound. ``provisional`` marks a Cauchy point that was admitted by
    lowering the estimate of the error's constant.
    """

    merit: float
    cauchy_merit: float
    next_merit: float
    confirmed_merit: float
    slope: float
    round_off: float
    cauchy_error: float = 0.0
    cauchy_bound: float = 0.0
    next_error: float = 0.0
    next_bound: float = 0.0
    provisional: bool = False


@dataclass(frozen=True)
class Iteration:
    """An outer iterate, the step that led to it, and the costs up to it.

    With surrogates, the values are those of the model built at the iterate, and ``error`` is its
    bound on the merit function's error there.
    """

    number: int
    x: Array
    objective: float
    constraint_violation: float
    kkt_residual: float
    costs: Costs
    merit: float = float("nan")
    penalty: float = float("nan")
    step_norm: float = 0.0
    step_length: float = 0.0
    error: float = 0.0
    refinements: int = 0
    inner: tuple[InnerIteration, ...] = ()
    decrease: Decrease | None = None


@dataclass
class Result:
    """The answer, or the best point so far, in the problem's own units.

    ``outputs`` holds all blocks' outputs in order. What could not be evaluated is NaN. The gradient
    of the objective equals ``jacobian.T @ multipliers + bound_multipliers`` at a solution.
    ``verified`` is false when some of the values come from a surrogate. ``detail`` adds the
    particulars to the status, and ``warnings`` what else the user should know.
    """

    status: Status
    x: Array
    outputs: Array
    objective: float
    multipliers: Array
    bound_multipliers: Array
    constraint_violation: float
    kkt_residual: float
    verified: bool
    costs: Costs
    history: list[Iteration] = field(default_factory=list)
    detail: str = ""
    warnings: list[str] = field(default_factory=list)

    @property
    def message(self) -> str:
        """The status in words, with what to try next."""
        return f"{self.detail} {self.status.value}".strip()
