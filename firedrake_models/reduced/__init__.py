"""The default surrogate of a steady problem: hyperreduced models on a sequence of meshes."""

from firedrake_models.reduced.builder import ReducedBuilder

__all__ = ["ReducedBuilder"]
