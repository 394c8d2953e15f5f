"""The Galerkin reduced-order model of section 4.3 of the paper."""

from firedrake_models.galerkin.builder import GalerkinBuilder

__all__ = ["GalerkinBuilder"]
