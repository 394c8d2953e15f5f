"""A simulator's inputs as fields on meshes, with their inner product and their units."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl

from firedrake_models.levels.local import replicated
from firedrake_models.problem import Array, global_values

Region = tuple[str, Any]
"""An integral's type and subdomain."""

EVERYWHERE, BOUNDARY = ("cell", "everywhere"), ("exterior_facet", "everywhere")

SERIES_SPREAD = 1e3
"""The most by which the magnitudes of one quantity at several times are taken to differ."""


@dataclass(frozen=True, eq=False)
class Field:
    """Consecutive inputs: the degrees of freedom of a ``space``, or one plain ``NUMBER``.

    ``mass`` is the diagonal of the mass matrix where the field acts, and 0 for a number.
    ``volumes`` are the integrals of the basis functions there, kept positive. ``parts`` tells
    the part of a mixed space that each input is in. ``stiffness`` completes an H1 inner product.
    ``trace`` is the same field on the boundary, if it acts there as well as inside.
    """

    size: int
    mass: Array
    volumes: Array
    parts: Any
    space: Any = None
    stiffness: Any = None
    trace: Field | None = None
    NUMBER: ClassVar[Field]

    @classmethod
    def on(cls, space: Any, regions: Iterable[Region], is_h1: bool = False) -> Field:
        """A field that acts in these regions. One that acts on the boundary alone lives there."""
        mesh, regions = space.mesh().unique(), set(regions)
        types = {kind for kind, _ in regions}
        kind = "exterior_facet" if types == {"exterior_facet"} and not mesh.extruded else "cell"
        places = [id_ for other, place in regions if other == kind for id_ in np.ravel(place)]
        measure = ufl.Measure(kind, mesh)
        if len(types) == 1 and places and not any(isinstance(place, str) for place in places):
            measure = measure(tuple(np.unique(places).tolist()))
        product = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * measure
        matrix = fd.assemble(product, mat_type="aij").petscmat
        mass, sums = (
            np.concatenate(mesh.comm.allgather(vector.array_r))
            for vector in (matrix.getDiagonal(), matrix.getRowSum())
        )
        mass *= mass > 1e-20 * mass.max()
        volumes = np.maximum(sums, 1e-3 * mass) * (mass > 0)
        stiffness = _stiffness(space, measure) if is_h1 and kind == "cell" and mass.all() else None
        outside = [region for region in regions if region[0] == "exterior_facet"]
        has_trace = outside and kind == "cell" and not mesh.extruded
        trace = cls.on(space, outside) if has_trace else None
        return cls(len(mass), mass, volumes, _parts(space), space, stiffness, trace)


Field.NUMBER = Field(1, np.zeros(1), np.zeros(1), np.zeros(1, dtype=int))


def regions_of(function: Any, forms: Iterable[ufl.Form], boundaries: Iterable[Any]) -> set[Region]:
    """Where a function acts: in some of the forms' integrals, and as data on ``boundaries``."""
    regions = {("exterior_facet", place) for place in boundaries}
    for integral in (integral for form in forms for integral in form.integrals()):
        if function in ufl.algorithms.extract_coefficients(integral):
            is_own = integral.ufl_domain() is function.function_space().mesh().unique()
            place = integral.integral_type(), integral.subdomain_id()
            regions.add(place if is_own else EVERYWHERE)
    return regions


def metric_of(fields: Sequence[Field]) -> Array | None:
    """A block's ``metric``; None if no input is part of a field."""
    mass = np.concatenate([field.mass for field in fields])
    return mass if mass.any() else None


def stiffness_of(fields: Sequence[Field]) -> Any:
    """What the inputs' inner product has beside their metric; None if nothing."""
    if all(field.stiffness is None for field in fields):
        return None
    parts = [
        sparse.csr_array((f.size,) * 2) if f.stiffness is None else f.stiffness for f in fields
    ]
    return sparse.block_diag(parts, format="csr")


def labels_of(fields: Sequence[Field], start: Array) -> Any:
    """For each input, a number that it shares with those of the same unit.

    Each part of a mixed field has a unit of its own. So has each field, unless several on one space
    start at like magnitudes: those are one quantity at several times.
    """
    ends = np.cumsum([field.size for field in fields])
    sizes = np.array([np.abs(part).max() for part in np.split(start, ends[:-1])])
    labels, by_space = [], defaultdict(list)
    for index, field in enumerate(fields):
        by_space[field.space].append(index)
    for index, field in enumerate(fields):
        known = sizes[alike := by_space[field.space]]
        least = known[known > 0].min(initial=np.inf)
        is_series = len(alike) > 2 and known.max() <= SERIES_SPREAD * least
        labels.append((alike[0] if is_series else index) + len(fields) * field.parts)
    return np.concatenate(labels)


def _parts(space: Any) -> Any:
    marker = fd.Function(space)
    for index, part in enumerate(marker.subfunctions):
        part.dat.data_wo[:] = index
    return global_values(marker).astype(int)


def _stiffness(space: Any, measure: Any) -> Any:
    """The gradients' product, in a unit of length at which the smoothest wave has slope 1."""
    mesh = space.mesh().unique()
    points = global_values(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
    product = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * measure
    matrix = fd.assemble(product, mat_type="aij")
    return (np.ptp(points, axis=0).max() / np.pi) ** 2 * replicated(matrix.petscmat)
