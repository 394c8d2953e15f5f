"""The options of the solver, each declared once with its default, range and description."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pyomo_tunable.result import Iteration


class _Unset(float):
    """A default that the solver may adapt to the problem, where a user's number would bind it."""


def _number(wanted: str, accepts: Callable[[float], bool], kind: type = float) -> Any:
    def convert(given: Any) -> Any:
        if isinstance(given, _Unset):
            return given
        try:
            number = float(given)
            if accepts(number) and kind(number) == number:
                return kind(number)
        except (TypeError, ValueError, OverflowError):
            pass
        raise ValueError(f"must be {wanted}, not {given!r}")

    return convert


_positive = _number("a positive number", lambda number: 0 < number < math.inf)
_duration = _number("a number of seconds, 0 or more", lambda number: number >= 0)
_fraction = _number("between 0 and 1, both excluded", lambda number: 0 < number < 1)
_count = _number("a whole number, 0 or more", lambda number: number >= 0, int)


def _switch(given: Any) -> bool:
    text = str(given).lower()
    if text not in ("true", "yes", "1", "false", "no", "0"):
        raise ValueError(f"must be True or False, not {given!r}")
    return text in ("true", "yes", "1")


def _instance(wanted: str, accepts: Callable[[Any], bool]) -> Any:
    def convert(given: Any) -> Any:
        if not accepts(given):
            raise ValueError(f"must be {wanted}, not {given!r}")
        return given

    return convert


_path = _instance("a path", lambda given: isinstance(given, str | os.PathLike) and given != "")
_function = _instance("a function", callable)
_executor = _instance(
    "a concurrent.futures.Executor (for Dask, client.get_executor())",
    lambda given: isinstance(given, Executor),
)


def _option(default: Any, convert: Callable[[Any], Any], description: str) -> Any:
    return field(default=default, metadata={"convert": convert, "description": description})


@dataclass(frozen=True)
class Settings:
    """Options, converted and checked when made. Numbers may come as text."""

    tol: float = _option(
        _Unset(1e-7),
        _positive,
        "Largest entry of the Lagrangian's gradient, and of complementarity, in the scaled "
        "problem. If you set it, it holds in the model's units too.",
    )
    constr_viol_tol: float = _option(
        _Unset(1e-8),
        _positive,
        "Largest violation of any constraint, both scaled and in the model's units. Unless you "
        "set it, a simulator's noise may exceed it.",
    )
    max_iter: int = _option(1000, _count, "Most outer iterations.")
    time_limit: float | None = _option(
        None, _duration, "Seconds after which no further callback is started."
    )
    max_evaluations: int | None = _option(
        None,
        _count,
        "Most new simulations over all blocks. A run of AtTolerance counts as one, and so does "
        "a build that simulates nothing through request.exact.",
    )
    use_surrogates: bool = _option(
        True,
        _switch,
        "False runs the exact line-search SQP on the true functions, with finite differences.",
    )
    preset: str = _option(
        "default",
        _instance("'default' or 'paper'", lambda given: given in ("default", "paper")),
        "'paper' runs the paper's algorithms as written, without any safeguard.",
    )
    checkpoint: str | os.PathLike[str] | None = _option(
        None, _path, "File that receives every expensive result, and from which a solve resumes."
    )
    callback: Callable[[Iteration], Any] | None = _option(
        None, _function, "Called with each outer iteration's record. Return True to stop."
    )
    executor: Executor | None = _option(
        None, _executor, "Makes every call of the blocks' true functions, side by side."
    )
    workers: int | None = _option(
        None,
        _number("a whole number, 1 or more", lambda number: number >= 1, int),
        "How many calls the executor can run at once, where it does not tell or changes.",
    )
    difference_step: float = _option(
        _Unset(1.5e-8),
        _fraction,
        "Relative step of forward differences: the root of the values' accuracy. Setting it "
        "selects finite differences over fitted models, and spares measuring that accuracy.",
    )
    initial_tolerance: float = _option(
        _Unset(0.1),
        _positive,
        "Most error allowed in each output of a surrogate (tau_0). Unless you set it, it is "
        "relative to the output's size, once that is known.",
    )
    max_refinements: int = _option(10, _count, "Most refinements of the surrogates at one iterate.")
    max_inner_iter: int = _option(50, _count, "Most SQP iterations on one surrogate.")
    armijo: float = _option(1e-4, _fraction, "Share of the predicted decrease required (c_1).")
    initial_penalty: float = _option(1.0, _positive, "First penalty parameter (rho_0).")
    penalty_margin: float = _option(
        1e-3, _positive, "Margin of the penalty over the largest multiplier (sigma)."
    )
    omega: float = _option(0.9, _fraction, "Exponent that absorbs an error bound's constant.")
    a1: float = _option(0.05, _fraction, "Share of the Cauchy decrease that a step must keep.")
    a2: float = _option(
        0.95, _fraction, "Share of the remaining Cauchy decrease that a model's error may use."
    )
    forcing: float = _option(10.0, _positive, "First term of the forcing sequence (r_0).")
    forcing_decay: float = _option(0.9, _fraction, "Ratio of successive terms r_k.")
    relative_error: float = _option(
        0.5, _fraction, "Gradient, Jacobian and constraint errors allowed per unit KKT residual."
    )

    def is_set(self, name: str) -> bool:
        """Whether the user chose this option's number."""
        return not isinstance(getattr(self, name), _Unset)

    def loosened(self, factor: float) -> "Settings":
        """The same options with a multiple of ``tol``."""
        return replace(self, tol=type(self.tol)(factor * self.tol))

    def __post_init__(self) -> None:
        for option in fields(self):
            given = getattr(self, option.name)
            if given is None and option.default is None:
                continue
            try:
                object.__setattr__(self, option.name, option.metadata["convert"](given))
            except ValueError as error:
                raise ValueError(f"Option '{option.name}' {error}.") from None
