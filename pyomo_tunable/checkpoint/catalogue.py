"""Which simulators a checkpoint's results come from.

A result depends on its block alone, so the rest of the model may change from solve to solve.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_tunable.checkpoint.code import INTERPRETER, code_digest, data_digest
from pyomo_tunable.checkpoint.container import Entry
from pyomo_tunable.problem import Block

IDENTIFYING = {"inputs": list, "outputs": list, "identity": str}
DERIVATIVES = ("jacobian", "hessian")
# The names of each callback's digests.
DIGESTS = {"value": ("code", "data"), **{kind: (kind,) for kind in DERIVATIVES}}
# The first release expects this many samples of the algebra, and refuses a file with empty ones.
SAMPLES = 5


def describe(blocks: Sequence[Block]) -> dict[str, Any]:
    """The header that introduces these blocks."""
    described = {
        block.name: {
            "inputs": list(block.input_names),
            "outputs": list(block.output_names),
            "identity": block.identity,
            "code": code_digest(block.value),
            "data": data_digest(block.value),
        }
        | {kind: code_digest(given) for kind in DERIVATIVES if (given := getattr(block, kind))}
        for block in blocks
    }
    return {"blocks": described, "interpreter": INTERPRETER}


def first_entry(header: dict[str, Any]) -> Entry:
    """The entry with which a file begins."""
    return Entry(header, [np.empty(0)] * SAMPLES)


def later_entry(header: dict[str, Any]) -> Entry:
    """The entry that adds blocks. To the first release it is a result of a block that it lacks."""
    record: dict[str, Any] = {"block": "", "kind": "blocks", "failure": None, "arrays": []}
    return Entry(header | record, [np.empty(0)] * 2)


class Catalogue:
    """The descriptions in a file, by block."""

    def __init__(self) -> None:
        self.blocks: dict[str, dict[str, Any]] = {}

    def add(self, header: dict[str, Any]) -> None:
        """Takes in a stored header."""
        for name, block in header["blocks"].items():
            if not all(isinstance(block[field], kind) for field, kind in IDENTIFYING.items()):
                raise TypeError("a malformed description")
            self.blocks[name] = block | {"interpreter": header["interpreter"]}

    def shape(self, name: str) -> tuple[int, int]:
        """A block's numbers of outputs and inputs."""
        return len(self.blocks[name]["outputs"]), len(self.blocks[name]["inputs"])

    def conflict(self, header: dict[str, Any]) -> str | None:
        """Why the blocks of ``header`` cannot use the file, in words, or ``None``."""
        theirs, ours = self.blocks, header["blocks"]
        if theirs and ours and theirs.keys().isdisjoint(ours):
            return f"it has the blocks {sorted(theirs)!s:.200}, not {sorted(ours)!s:.200}"
        for name in sorted(ours.keys() & theirs.keys()):
            for field in IDENTIFYING:
                if (then := theirs[name][field]) != (now := ours[name][field]):
                    return f"its block '{name}' has the {field} {then!r:.200}, not {now!r:.200}"
        return None

    def is_edited(self, name: str, kind: str, header: dict[str, Any]) -> bool:
        """Whether the code of a stored block's callback, or the data that it reads, is new."""
        then, now = self.blocks[name], header["blocks"][name]
        return then["interpreter"] == header["interpreter"] and any(
            then[digest] != now[digest]
            for digest in DIGESTS.get(kind, ())
            if digest in then and digest in now
        )
