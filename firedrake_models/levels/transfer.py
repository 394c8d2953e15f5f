"""Carries a state from one mesh to another, as a first guess."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from firedrake_models.problem import Array, SteadyProblem, local_values, set_local_values


@no_annotations
def transfer(state: Array, source: SteadyProblem, target: SteadyProblem) -> Array:
    """``state`` on the target's space. Outside the source's mesh it is the target's first guess."""
    given, result = fd.Function(source.space), fd.Function(target.space)
    set_local_values(given, state)
    set_local_values(result, target.initial_state)
    # Locating points is most of the cost, so all fields go through one set of nodes together.
    degree = max(1, int(np.max(target.space.ufl_element().embedded_superdegree)))
    element = fd.FiniteElement("CG", target.mesh.ufl_cell(), degree)
    if given.ufl_shape:
        element = fd.TensorElement(element, shape=given.ufl_shape)
    nodal = fd.Function(fd.FunctionSpace(target.mesh, element)).interpolate(result)
    nodal.interpolate(given, allow_missing_dofs=True)
    return local_values(result.interpolate(nodal))
