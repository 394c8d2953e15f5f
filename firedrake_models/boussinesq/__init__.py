"""Boundary control of the Boussinesq equations behind a backward-facing step."""

from firedrake_models.boussinesq.equations import Boussinesq

__all__ = ["Boussinesq"]
