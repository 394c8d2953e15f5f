"""Several solvers on one model, side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

from pyomo.common.errors import ApplicationError

from pyomo_tunable.report import Comparison, Summary
from pyomo_tunable.solvers.interface import TunableSolver
from pyomo_tunable.solvers.options import configured
from pyomo_tunable.solvers.registry import SOLVERS
from pyomo_tunable.translation.reader import translate

Choice = str | tuple[str, Mapping[str, Any]]


def compare(
    model: Any,
    solvers: Iterable[Choice] | Mapping[str, Choice] = ("tunable_sqp", "tunable_ipopt"),
    **options: Any,
) -> Comparison:
    """Solves a model with each solver from the same start, and gives one table.

    Each solver works on its own copy of the model's data and has its own cache, and the model keeps
    its values. The simulators themselves are shared, with whatever state they have.

    Args:
        model: A Pyomo model.
        solvers: Names, or pairs of a name and its options; or a dict of those by label.
        **options: Options for all the solvers.

    Returns:
        The summary of each solve by label. It prints as a table, which says why if a solver is
        not installed or cannot take the model's blocks.
    """
    engines = {label: _engine(choice, options) for label, choice in _labelled(solvers).items()}
    unavailable: dict[str, str] = {}
    summaries: dict[str, Summary] = {}
    for label, engine in engines.items():  # every misspelling shows before the first solve
        try:
            engine.algorithm(engine.config.solver_options.value())
        except ApplicationError as error:
            unavailable[label] = str(error)
    without_value = [block.name for block in translate(model).problem.blocks if not block.value]
    for label, engine in engines.items():
        if without_value and not (engine.name == "tunable_sqp" and engine.config.use_surrogates):
            unavailable.setdefault(label, f"Block '{without_value[0]}' has no value.")
        elif any(summary.reason == "interrupted" for summary in summaries.values()):
            unavailable.setdefault(label, "The comparison was interrupted.")
        if label not in unavailable:
            summaries[label] = engine.run(model, {}).summary
    return Comparison(summaries, unavailable)


def _labelled(solvers: Iterable[Choice] | Mapping[str, Choice]) -> dict[str, Choice]:
    if isinstance(solvers, Mapping):
        return dict(solvers)
    labelled: dict[str, Choice] = {}
    for choice in [solvers] if isinstance(solvers, str) else solvers:
        label = choice
        if isinstance(choice, tuple):
            label = " ".join([choice[0], *(f"{name}={given}" for name, given in choice[1].items())])
        labelled[str(label)] = choice
    return labelled


def _engine(choice: Choice, shared: Mapping[str, Any]) -> TunableSolver:
    name, own = choice if isinstance(choice, tuple) else (choice, {})
    if not isinstance(name, str) or name not in SOLVERS:
        raise ValueError(
            f"compare takes the names {' and '.join(map(repr, SOLVERS))}, which count "
            f"simulations alike; not {name!r}."
        )
    engine = SOLVERS[name](**shared)
    engine.config = configured(engine.config, own)
    return engine
