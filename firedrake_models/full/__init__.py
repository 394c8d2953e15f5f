"""The full-order model of a steady problem: solutions and derivatives on its own mesh."""

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.linear import multiply
from firedrake_models.full.model import FullModel

__all__ = ["Assembler", "FullModel", "multiply"]
