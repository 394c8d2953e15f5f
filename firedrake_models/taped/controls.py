"""A tape's controls as one array."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, create_overloaded_object

from firedrake_models.full.forms import has_real_part
from firedrake_models.problem import Array, global_values, set_global_values

CHANGES: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
"""How often any simulator has given a variable of a tape a new value."""


def note_change(variable: Any) -> None:
    """Tells all simulators on its tape that a variable has a new value."""
    CHANGES[variable] = CHANGES.get(variable, 0) + 1


class Controls:
    """Converts between pyadjoint's ``Control``s, in order, and an array that all ranks hold."""

    def __init__(self, controls: Sequence[Any]) -> None:
        self.controls = list(controls)
        self.variables = [control.block_variable for control in controls]
        for index, control in enumerate(controls):
            if not isinstance(control.control, fd.Function | fd.Cofunction | float | np.ndarray):
                raise TypeError(
                    f"Control {index} is a {type(control.control).__name__}. It must be a Function "
                    '(on the space "R" for one number), a Cofunction, an AdjFloat or an array.'
                )
            if self.variables.index(control.block_variable) < index:
                raise ValueError(f"Control {index} is listed twice.")
        ends = np.cumsum([0, *(len(flatten(control.control)) for control in controls)]).tolist()
        self.places = [slice(*pair) for pair in pairwise(ends)]
        self.count = ends[-1]

    def objects(self, x: Array) -> list[Any]:
        """A new object for each control, with its share of ``x``."""
        objects = []
        for control, place in zip(self.controls, self.places, strict=True):
            given = control.control
            if isinstance(given, float):
                objects.append(AdjFloat(x[place][0]))
            elif isinstance(given, np.ndarray):
                objects.append(create_overloaded_object(x[place].reshape(given.shape).copy()))
            else:
                objects.append(type(given)(given.function_space()))
                set_global_values(objects[-1], x[place])
        return objects

    def load(self, x: Array) -> None:
        """Puts ``x`` on the tape, and into those of the controls that can be changed."""
        for control, place, value in zip(self.controls, self.places, self.objects(x), strict=True):
            control.update(value)
            note_change(control.block_variable)
            if isinstance(value, np.ndarray):
                np.asarray(control.control)[...] = value
            elif not isinstance(value, float):
                set_global_values(control.control, x[place])


def flatten(value: Any) -> Array:
    """A control's value or derivative as an array."""
    if isinstance(value, fd.Function | fd.Cofunction):
        return global_values(value)
    return np.asarray(value, dtype=float).ravel()


def is_field(value: Any) -> bool:
    """Whether a control's entries are the degrees of freedom of a function on a mesh."""
    return isinstance(value, fd.Function) and not has_real_part(value.function_space())
