"""Sets up a problem's black boxes for one solve."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyomo_tunable.arrays import Array
from pyomo_tunable.checkpoint import Checkpoint
from pyomo_tunable.evaluation.blackbox import BlackBox
from pyomo_tunable.evaluation.deadline import time_checked_by
from pyomo_tunable.evaluation.differences import Differences
from pyomo_tunable.evaluation.ledger import Ledger
from pyomo_tunable.evaluation.memory import Memory
from pyomo_tunable.evaluation.rung_box import RungBox
from pyomo_tunable.evaluation.workers import Workers
from pyomo_tunable.fidelities import Mean
from pyomo_tunable.problem import Problem
from pyomo_tunable.settings import Settings


@contextmanager
def open_boxes(
    problem: Problem, settings: Settings, sizes: Array, reports_departure: bool = False
) -> Iterator[tuple[list[BlackBox], Ledger]]:
    """The problem's boxes and their common ledger. The checkpoint is held until the exit.

    With ``reports_departure``, a box raises ``LeftStoredPath`` before it leaves that path.
    """
    ledger = Ledger(settings, problem.comm)
    if ledger.comm is not None and settings.executor is not None:
        raise ValueError("Option 'executor' cannot be combined with a block that has a comm.")
    with ExitStack() as stack:
        stack.enter_context(ledger.arithmetic.standard())
        stack.enter_context(time_checked_by(ledger.check_time))

        def open_checkpoint() -> Checkpoint | None:
            if settings.checkpoint is None or not ledger.is_root:
                return None
            return stack.enter_context(Checkpoint(settings.checkpoint, problem))

        checkpoint = ledger.together(open_checkpoint)
        stored = ledger.from_root(
            ledger.together(lambda: [] if checkpoint is None else checkpoint.records())
        )
        notes = ledger.from_root([] if checkpoint is None else checkpoint.warnings)
        ledger.warnings.update({note: note for note in notes})
        boxes: list[BlackBox] = []
        by_block, workers = defaultdict(list), Workers(ledger)
        for record in stored:
            by_block[record.block].append(record)
        for block in problem.blocks:
            lower, upper = problem.lower[block.inputs], problem.upper[block.inputs]
            step, trusted = settings.difference_step, settings.is_set("difference_step")
            differences = Differences(lower, upper, sizes[block.inputs], step, trusted)
            memory = Memory(ledger, by_block[block.name], checkpoint)
            kind = RungBox if isinstance(block.value, Mean) else BlackBox
            boxes.append(kind(block, differences, ledger, memory, reports_departure, workers))
        tally = problem.tally
        tally.counts = lambda: (len(workers.under_way), ledger.costs.simulations)
        try:
            yield boxes, ledger
        finally:
            tally.counts = None
            tally.runs = {box.block.name: box.all_runs() for box in boxes}
