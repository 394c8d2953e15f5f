"""A digest of a callback's Python code and of the numbers that it reads by name.

It sees no file, external program or attribute, and it changes with a harmless edit. So it is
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

# Digests can be compared only within one version of the bytecode.
INTERPRETER = sys.implementation.cache_tag


def code_digest(callback: Any) -> str:
    """Covers ``callback``, the functions that it wraps, and those of its module that it names."""
    if callable(callback) and not isinstance(callback, functools.partial | FunctionType):
        callback = getattr(callback, "__func__", type(callback).__call__)
    return hashlib.sha256("\n".join(_words(callback, set())).encode()).hexdigest()


def _words(thing: Any, seen: set[FunctionType]) -> Iterator[str]:
    if isinstance(thing, float):
        yield f"{thing:.6g}"
    elif isinstance(thing, int):
        yield hex(thing)
    elif isinstance(thing, CodeType):
        yield f"{thing.co_code.hex()} {thing.co_names}"
    for part in _parts(thing, seen):
        yield from _words(part, seen)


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
