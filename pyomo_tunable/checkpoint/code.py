"""Digests of a callback's Python code, and of the numbers and arrays that it reads by name.

They see no file, external program or attribute, and change with a harmless edit. So they are
grounds for a warning, never for refusing a checkpoint.
"""

import dis
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

import numpy as np

# Digests can be compared only within one version of the bytecode.
INTERPRETER = sys.implementation.cache_tag


def code_digest(callback: Any) -> str:
    """Covers ``callback``, the functions that it wraps, and those of its module that it names."""
    words = []
    for thing in _reached(_function(callback), set()):
        if isinstance(thing, float):
            words.append(f"{thing:.6g}")
        elif isinstance(thing, int):
            words.append(hex(thing))
        elif isinstance(thing, CodeType):
            words.append(f"{thing.co_code.hex()} {thing.co_names}")
    return hashlib.sha256("\n".join(words).encode()).hexdigest()


def data_digest(callback: Any) -> str:
    """Covers the arrays that the same functions read, such as a fit's data, to about six digits."""
    digest = hashlib.sha256()
    for thing in _reached(_function(callback), set()):
        if isinstance(thing, np.ndarray) and thing.dtype.kind in "iuf":
            fractions, exponents = np.frexp(np.asarray(thing, dtype=float))
            digest.update((fractions.round(6) + 0.0).tobytes() + exponents.tobytes())
    return digest.hexdigest()


def _function(callback: Any) -> Any:
    if hasattr(callback, "wrapped_callbacks"):
        return tuple(map(_function, callback.wrapped_callbacks))
    if callable(callback) and not isinstance(callback, functools.partial | FunctionType):
        return getattr(callback, "__func__", type(callback).__call__)
    return callback


def _reached(thing: Any, seen: set[FunctionType]) -> Iterator[Any]:
    yield thing
    for part in _parts(thing, seen):
        yield from _reached(part, seen)


def _parts(thing: Any, seen: set[FunctionType]) -> list[Any]:
    if isinstance(thing, tuple):
        return list(thing)
    if isinstance(thing, CodeType):
        return list(thing.co_consts)
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__func__]
    if not isinstance(thing, FunctionType) or thing in seen:
        return []
    seen.add(thing)
    # This package's own wrappers change between releases; what they wrap is the user's.
    ours = str(thing.__module__).startswith("pyomo_tunable.")
    return [*([] if ours else [thing.__code__]), thing.__defaults__, *_named(thing)]


def _named(function: FunctionType) -> list[Any]:
    """The values of outer names that ``function`` reads and, unlike a counter, never assigns."""
    code, values = function.__code__, {}
    for name in code.co_names:
        value = function.__globals__.get(name)
        if getattr(value, "__module__", function.__module__) == function.__module__:
            values[name] = value
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a cell that is still empty
            values[name] = cell.cell_contents
    assigned = {
        instruction.argval
        for instruction in dis.get_instructions(code)
        if instruction.opname in ("STORE_GLOBAL", "STORE_DEREF")
    }
    return [value for name, value in values.items() if name not in assigned]
