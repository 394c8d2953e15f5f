"""A ``Record`` as an entry of the file, and back."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_tunable.checkpoint.container import Entry
from pyomo_tunable.record import Record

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
    return Entry(header, arrays)


def as_record(entry: Entry) -> Record:
    """The record that ``entry`` stores."""
    header, (x, key, *arrays) = entry
    kind, named = header["kind"], dict(zip(header["arrays"], arrays, strict=True))
    if kind in SPARSE_KINDS:
        parts = (named["data"], named["indices"], named["indptr"])
        matrix = sparse.csr_array(parts, shape=(named["indptr"].size - 1, x.size))
        matrix.check_format()
        kind, named = SPARSE_KINDS[kind], {"result": matrix}
    return Record(header["block"], kind, x, key, named, header["failure"])
