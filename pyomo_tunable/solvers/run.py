"""One solve, from the model to its outcome, for any algorithm and either interface."""

import dataclasses
import datetime
import io
import logging
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_tunable.checkpoint import require_unused
from pyomo_tunable.components.program import with_leased_programs
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.problem import Problem
from pyomo_tunable.report import Summary
from pyomo_tunable.report.log import Log, log_file
from pyomo_tunable.report.text import printable
from pyomo_tunable.result import Iteration, Result, Status
from pyomo_tunable.settings import Settings
from pyomo_tunable.solvers.options import Config, settings_of
from pyomo_tunable.solvers.outcome import Outcome
from pyomo_tunable.solvers.signals import Interrupts
from pyomo_tunable.sqp.progress import Observer, Progress, best_so_far
from pyomo_tunable.translation.mapping import Translation
from pyomo_tunable.translation.reader import translate
from pyomo_tunable.translation.solution import Solution

Algorithm = Callable[[Problem, Settings, Observer], Result]

logger = logging.getLogger("pyomo_tunable")
NAMED_ROWS = 3


class Method(NamedTuple):
    """An algorithm, its name, its title in the log, and the names of the blocks that it fits."""

    solve: Algorithm
    name: str
    title: str
    fits: Callable[[Problem, Settings], Collection[str]]
    wants_duals: bool


def run(model: Any, config: Config, method: Method) -> Outcome:
    """Solves ``model`` and writes the logs. The model stays as it is."""
    with Interrupts() as interrupts:
        return _run(model, config, method, interrupts)


def _run(model: Any, config: Config, method: Method, interrupts: Interrupts) -> Outcome:
    started, clock = datetime.datetime.now(datetime.UTC), time.perf_counter()
    translation, settings = translate(model, method.wants_duals), settings_of(config)
    problem, sign, name = translation.problem, translation.sign, method.name
    if (callback := settings.callback) is not None:
        settings = dataclasses.replace(settings, callback=lambda it: callback(_signed(it, sign)))
    ledger, transcript = Ledger(settings, problem.comm), io.StringIO()
    with ExitStack() as stack:

        def open_logs() -> list[Log]:
            streams: list[Any] = [transcript, *config.tee] if ledger.is_root else [transcript]
            if config.logfile is not None and ledger.is_root:
                _require_own_log(config.logfile, settings.checkpoint)
                streams.append(stack.enter_context(log_file(config.logfile)))
            fitted = method.fits(problem, settings)
            return [
                stack.enter_context(Log(s, problem, name, method.title, fitted)) for s in streams
            ]

        def observe(iteration: Iteration) -> None:
            for log in logs:
                log.iteration(_signed(iteration, sign))
            interrupts.check()

        logs = ledger.together(open_logs)
        if settings.executor is not None:
            problem = stack.enter_context(with_leased_programs(problem))
        contradiction = translation.contradiction(settings.constr_viol_tol)
        if contradiction is None:
            try:
                result = _in_model_terms(method.solve(problem, settings, observe), translation)
            except BaseException as error:
                if (best := best_so_far(error)) is not None and config.load_solutions:
                    Solution(translation, best).load_solution()
                raise
        else:
            result = Progress(problem, ledger, None).result(Status.INFEASIBLE, contradiction)
        for log in logs:
            log.finish(result)
    if ledger.is_root and not config.tee:
        for warning in result.warnings:
            logger.warning("%s: %s", name, printable(warning))
    return Outcome(
        config=config,
        translation=translation,
        result=result,
        summary=Summary.of(result, name, translation.names),
        solution=Solution(translation, result),
        log=transcript.getvalue(),
        started=started,
        seconds=time.perf_counter() - clock,
        proven_infeasible=contradiction is not None,
    )


def _require_own_log(logfile: str, checkpoint: Any) -> None:
    """Opening the log empties it. So it must be neither the checkpoint nor a live run's log."""
    if checkpoint is None:
        return
    if Path(logfile).resolve() == Path(checkpoint).expanduser().resolve():
        raise ValueError(f"The options 'logfile' and 'checkpoint' name one file: '{logfile}'.")
    require_unused(checkpoint)


def _signed(record: Any, sign: float) -> Any:
    """An iteration, or an inner one, with the objective that the model states."""
    if sign > 0:
        return record
    changes = {"objective": -record.objective}
    if isinstance(record, Iteration):
        changes["inner"] = tuple(_signed(inner, sign) for inner in record.inner)
    return dataclasses.replace(record, **changes)


def _in_model_terms(result: Result, translation: Translation) -> Result:
    """The result with the model's sign of the objective, and its names for what is undefined."""
    detail, sign = result.detail, translation.sign
    if result.status is Status.START_FAILED and not detail.startswith("Block '"):
        # The outputs are not known. What fails for both signs of them fails through the algebra.
        z = [np.append(result.x, np.full(result.outputs.size, guess)) for guess in (0.5, -0.5)]
        first, second = map(translation.undefined_at, z)
        names = [name for name in first if name in second] or first + second
        if names:
            more = f" and {len(names) - NAMED_ROWS} more" if len(names) > NAMED_ROWS else ""
            detail = f"{detail} Look at {', '.join(names[:NAMED_ROWS])}{more}."
    history = [_signed(iteration, sign) for iteration in result.history]
    objective = sign * result.objective + 0.0
    warnings = translation.warnings() + result.warnings
    return dataclasses.replace(
        result, objective=objective, history=history, detail=detail, warnings=warnings
    )
