"""IPOPT on a problem's true functions: the baseline, with the SQP method's counters and limits."""

import dataclasses
import functools
from collections.abc import Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyomo.common.tee import capture_output

from pyomo_tunable import sqp
from pyomo_tunable.arrays import Array
from pyomo_tunable.errors import EvaluationError
from pyomo_tunable.evaluation.boxes import open_boxes
from pyomo_tunable.evaluation.model import Model, Point
from pyomo_tunable.evaluation.start import starting_point
from pyomo_tunable.problem import Problem
from pyomo_tunable.result import Result, Status, Stop
from pyomo_tunable.scaling import Scales, Scaling, starting_sizes
from pyomo_tunable.settings import Settings
from pyomo_tunable.solvers.ipopt import bundled
from pyomo_tunable.solvers.ipopt.callbacks import Callbacks, CallbacksWithHessian
from pyomo_tunable.solvers.ipopt.factors import scaling_factors
from pyomo_tunable.solvers.ipopt.final_test import FinalTest
from pyomo_tunable.solvers.options import unknown_option
from pyomo_tunable.sqp.optimality import lagrangian_gradient, violation
from pyomo_tunable.sqp.progress import Observer, Progress

INSTALL_HINT = (
    "tunable_ipopt found no IPOPT. It uses cyipopt, or else the library in CasADi's wheel, which "
    "this build of CasADi lacks. With IPOPT's headers installed: pip install cyipopt. "
    "With conda: conda install -c conda-forge cyipopt."
)
# IPOPT's default of 6 pairs suits cheap functions. Longer memory saves simulations.
LBFGS_HISTORY = 50
# It can lose its way once it drops pairs, as on the Boussinesq problem. So it keeps up to this
# many, while their number times that of the variables stays below the second figure.
LONGEST_HISTORY, HISTORY_ENTRIES = 200, 200_000
# A run that fails the final test is followed by another, with the sizes known by then.
MAX_RUNS = 4
# IPOPT's return codes.
SOLVED = (0, 1, 6)
STATUSES = {
    2: Status.INFEASIBLE,
    4: Status.UNBOUNDED,
    -4: Status.TIME_LIMIT,
    -5: Status.TIME_LIMIT,
}
INVALID_OPTION = -12
LARGEST_INTEGER = 2**31 - 1
UNLIMITED = 1e300
WARM_START = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}


@functools.cache
def binding() -> Any:
    """cyipopt where it is installed, else the binding of CasADi's IPOPT, else ``None``."""
    try:
        import cyipopt
    except ImportError:
        return bundled if bundled.library() else None
    return cyipopt


def version() -> tuple[int, ...]:
    """That of the IPOPT in use; empty if there is none."""
    if binding() is None:
        return ()
    return bundled.version() if binding() is bundled else tuple(binding().IPOPT_VERSION)


def description() -> str:
    """The IPOPT in use, as the log and the benchmarks name it."""
    source = "CasADi's wheel" if binding() is bundled else "cyipopt"
    return f"IPOPT {'.'.join(map(str, version()))} through {source}"


def solve(
    problem: Problem, settings: Settings, options: Mapping[str, Any], observer: Observer | None
) -> Result:
    """Solves ``problem`` without its surrogates. ``options`` are IPOPT's own, in its types."""
    for block in problem.blocks:
        if block.value is None:
            raise ValueError(f"Block '{block.name}' has no value, so only tunable_sqp can use it.")
    if (problem.lower == problem.upper).all():  # IPOPT needs a variable; this only evaluates
        return sqp.solve(problem, dataclasses.replace(settings, use_surrogates=False), observer)
    exact = options.get("hessian_approximation", "exact") == "exact"
    lacking = [block.name for block in problem.blocks if block.hessian is None]
    if lacking and exact and "hessian_approximation" in options:
        raise ValueError(f"hessian_approximation is 'exact', but '{lacking[0]}' has no hessian.")
    kind = CallbacksWithHessian if exact and not lacking else Callbacks
    with open_boxes(problem, settings, starting_sizes(problem)) as (boxes, ledger):
        for box in boxes:  # the final test must not ask for more than IPOPT does
            box.has_hessian &= kind is CallbacksWithHessian
        no_result = binding().CyIpoptEvaluationError
        callbacks = kind(Model(problem, boxes), Progress(problem, ledger, observer), no_result)
        try:
            return _runs(callbacks, options)
        except EvaluationError as error:
            return _result(callbacks, Status.START_FAILED, str(error))
        except Stop as stop:
            return _result(callbacks, stop.status, stop.detail)
        except KeyboardInterrupt:
            return _result(callbacks, Status.INTERRUPTED)
        except BaseException as error:
            callbacks.progress.attach_to(error, _result(callbacks, Status.INTERRUPTED))
            raise


def _runs(callbacks: Callbacks, options: Mapping[str, Any]) -> Result:
    """Runs IPOPT until an answer passes the SQP method's test, or no remedy is left."""
    model, progress = callbacks.model, callbacks.progress
    x = start = starting_point(model.problem, model.boxes)
    scaling = Scaling(model.problem, model.boxes, x)
    scaling.probe(x, model.boxes)
    test = FinalTest(model.problem, scaling, progress)
    callbacks.watcher = test.watch
    for run in range(MAX_RUNS):
        ipopt = _configured(callbacks, options, test.scales_at(model, x), run, x is not start)
        result = _run(ipopt, callbacks, x)
        if result.status not in (Status.OPTIMAL, Status.STALLED, Status.INFEASIBLE):
            break
        if not result.history:
            break
        try:
            duals = np.append(result.bound_multipliers, result.multipliers)
            result, again = test.judge(result, callbacks.point(result.x), duals)
        except EvaluationError as error:
            return _result(callbacks, Status.EVALUATION_FAILED, str(error))
        if result.status is Status.INFEASIBLE and run == 0:  # IPOPT's own scaling may be to blame
            again = start
        if again is None:
            break
        x, callbacks.latest = again, None
    return dataclasses.replace(result, costs=progress.ledger.snapshot())


def _configured(
    callbacks: Callbacks, options: Mapping[str, Any], scales: Scales | None, run: int, is_warm: bool
) -> Any:
    problem, settings = callbacks.model.problem, callbacks.progress.ledger.settings
    ipopt = binding().Problem(
        n=problem.start.size,
        m=problem.constraint_lower.size,
        problem_obj=callbacks,
        lb=problem.lower,
        ub=problem.upper,
        cl=problem.constraint_lower,
        cu=problem.constraint_upper,
    )
    defaults: dict[str, Any] = {
        "tol": float(settings.tol),
        "constr_viol_tol": float(settings.constr_viol_tol),
        "max_iter": LARGEST_INTEGER,  # the history counts the iterations, over all runs
        "dual_inf_tol": UNLIMITED,  # these two are in the model's units
        "compl_inf_tol": UNLIMITED,
        "bound_relax_factor": 0.0,
        "print_level": 0,
        "sb": "yes",
    }
    if not isinstance(callbacks, CallbacksWithHessian):
        defaults["hessian_approximation"] = "limited-memory"
        pairs = np.clip(HISTORY_ENTRIES // problem.start.size, LBFGS_HISTORY, LONGEST_HISTORY)
        defaults["limited_memory_max_history"] = int(pairs)
    if scales is not None:
        objective, *others = scaling_factors(problem, scales, is_first=run == 0)
        if others[0] is None:
            defaults["obj_scaling_factor"] = objective
        else:
            defaults["nlp_scaling_method"] = "user-scaling"
            ipopt.set_problem_scaling(objective, *others)
    if is_warm:
        defaults |= WARM_START | {"tol": settings.tol / 10**run}
    for name, setting in {**defaults, **options}.items():
        ipopt.add_option(name, setting)
    if not callbacks.progress.ledger.is_root:
        ipopt.add_option("print_level", 0)
    return ipopt


def typed_option(name: str, given: Any) -> Any:
    """An option's value in the type that IPOPT wants, which it tells only by refusing others."""
    functions, none = SimpleNamespace(objective=sum, gradient=np.ones_like), np.zeros(0)
    ipopt = binding().Problem(1, 0, functions, np.zeros(1), np.ones(1), none, none)
    readings: list[Any] = [("yes" if given else "no") if isinstance(given, bool) else str(given)]
    with suppress(TypeError, ValueError, OverflowError):
        number = float(given)
        readings += [number, int(number)] if number == int(number) else [number]
    with capture_output(capture_fd=True):
        for reading in readings:
            with suppress(TypeError, OverflowError):
                ipopt.add_option(name, reading)
                return reading
    raise unknown_option(name, f"IPOPT refuses the option '{name}' with the value {given!r}.")


def _run(ipopt: Any, callbacks: Callbacks, start: Array) -> Result:
    """One run of IPOPT, with the status that it claims."""
    callbacks.progress.ledger.check_time()
    x, answer = ipopt.solve(start)
    if callbacks.pending is not None:
        raise callbacks.pending
    code, message = answer["status"], f"IPOPT: {answer['status_msg'].decode().strip()}"
    if code == INVALID_OPTION:
        raise ValueError(f"{message} Pass print_level=5 to see which.")
    if not callbacks.progress.history:
        status = Status.STALLED if callbacks.failure is None else Status.START_FAILED
        return _result(callbacks, status, callbacks.failure or message)
    if code not in SOLVED and code not in STATUSES and callbacks.failure is not None:
        return _result(callbacks, Status.EVALUATION_FAILED, callbacks.failure)

    status = Status.OPTIMAL if code in SOLVED else STATUSES.get(code, Status.STALLED)
    if callbacks.limit is not None:
        status, message = callbacks.limit, ""
    try:
        point = callbacks.iterate = callbacks.point(x)
        multipliers = -answer["mult_g"]
        bound_multipliers = _bound_multipliers(point, multipliers, answer)
    except EvaluationError as error:
        return _result(callbacks, Status.EVALUATION_FAILED, str(error))
    return dataclasses.replace(
        _result(callbacks, status, message),
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
    )


def _bound_multipliers(point: Point, multipliers: Array, answer: Mapping[str, Any]) -> Array:
    """IPOPT's, and for the fixed variables, which it leaves out, what balances the gradient."""
    problem = point.model.problem
    balance = lagrangian_gradient(point, multipliers, np.zeros(point.x.size))
    fixed = problem.lower == problem.upper
    return np.where(fixed, balance, answer["mult_x_L"] - answer["mult_x_U"])


def _result(callbacks: Callbacks, status: Status, detail: str = "") -> Result:
    """The last iterate, without multipliers."""
    point = callbacks.iterate or callbacks.latest
    unknown = callbacks.progress.result(status, detail)
    if point is None:
        return unknown
    return dataclasses.replace(
        unknown,
        x=point.x,
        outputs=point.outputs,
        objective=point.objective,
        constraint_violation=violation(point),
        kkt_residual=unknown.history[-1].kkt_residual if unknown.history else np.nan,
        verified=True,
    )
