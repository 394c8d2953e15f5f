"""A ``Record`` as an entry of the file, and back."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.checkpoint.container import Entry
from pyomo_tunable.checkpoint.outages import NOTES
from pyomo_tunable.record import Record, build_key

STORABLE_KINDS = "biufcSU"  # NumPy's codes for numbers and text; anything else would need pickle
# A sparse result has a kind of its own, which a release that does not know it passes over.
SPARSE_KINDS = {"sparse jacobian": "jacobian", "sparse hessian": "hessian"}


def as_entry(record: Record) -> Entry:
    """The entry that stores ``record``."""
    source, kind, named = f"Block '{record.block}': save", record.kind, record.arrays
    if not isinstance(named, dict):
        raise TypeError(f"{source} returned {named!r:.60}; a dict of arrays is wanted.")
    if f"sparse {kind}" in SPARSE_KINDS and sparse.issparse(named.get("result")):
        kind, matrix = f"sparse {kind}", named["result"].tocsr()
        named = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    arrays: list[Any] = [record.x, record.key]
    for name, given in named.items():
        arrays.append(np.asarray(given))
        if not isinstance(name, str) or arrays[-1].dtype.kind not in STORABLE_KINDS:
            raise TypeError(
                f"{source} returned {given!r:.60} under {name!r}. "
                "A checkpoint holds dense arrays of numbers or text, under names that are text."
            )
    header = {"block": record.block, "kind": kind, "failure": record.failure, "arrays": list(named)}
    return Entry(header | ({"spare": True} if record.is_spare else {}), arrays)


def as_record(entry: Entry, shape: tuple[int, int]) -> Record:
    """The record that ``entry`` stores for a block with ``shape`` outputs and inputs."""
    header, (x, key, *arrays) = entry
    kind, failure = header["kind"], header["failure"]
    named = dict(zip(header["arrays"], arrays, strict=True))
    if (x.shape, key.ndim, x.dtype.kind, key.dtype.kind) != (shape[1:], 1, "f", "f"):
        raise ValueError("the inputs and the key are vectors")
    if not isinstance(kind, str) or not isinstance(failure, str | None):
        raise TypeError("a kind and a failure are text")
    results = {"value": shape[:1], "jacobian": shape, "hessian": shape[1:] * 2}
    if kind in SPARSE_KINDS:
        kind, parts = SPARSE_KINDS[kind], (named["data"], named["indices"], named["indptr"])
        _require_numbers(parts[0], parts[1].shape)
        named = {"result": sparse.csr_array(parts, shape=results[kind])}
        named["result"].check_format()
    elif kind in results and failure is None:
        _require_numbers(named["result"], results[kind])
    elif kind in NOTES:
        _require_numbers(named["inputs"], (len(named["inputs"]), shape[1]))
    return Record(header["block"], kind, x, key, named, failure, bool(header.get("spare")))


def with_lineage(records: list[Record]) -> list[Record]:
    """Completes the keys of the first release, whose builds each follow the block's last one."""
    latest: dict[str, Any] = {}
    completed = []
    for record in records:
        if record.kind == "surrogate" and record.key.size == 1:
            key = build_key(record.key[0], latest.get(record.block))
            record, latest[record.block] = dataclasses.replace(record, key=key), (record.x, key)
        completed.append(record)
    return completed


def _require_numbers(array: Any, shape: tuple[int, ...]) -> None:
    if array.shape != shape or array.dtype.kind != "f" or not np.isfinite(array).all():
        raise ValueError(f"finite numbers of shape {shape} are wanted")
