"""Rewrites forms and data for a coarser mesh of their ``MeshHierarchy``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from firedrake.mg.utils import get_level
from ufl.corealg.map_dag import map_expr_dag

COARSENING = 12
"""The mesh taken from a hierarchy is the finest with this many times fewer cells, or the first."""


class NotInHierarchy(Exception):
    """Something in a problem has no counterpart on the coarser mesh."""


class Coarsening:
    """The way from a mesh to a coarser one of its hierarchy. Each function is injected once."""

    def __init__(self, mesh: Any) -> None:
        hierarchy, level = get_level(mesh)
        if hierarchy is None or not level:
            raise NotInHierarchy
        meshes = [hierarchy[index] for index in range(int(level))]
        cells = [mesh.comm.allreduce(each.cell_set.size) for each in (*meshes, mesh)]
        small = [
            each
            for each, count in zip(meshes, cells, strict=False)
            if COARSENING * count <= cells[-1]
        ]
        self._fine, self.mesh = mesh, (small or meshes[:1])[-1]
        self._functions: dict[Any, Any] = {}

    def space(self, space: Any) -> Any:
        """A space, or a part or component of one, on the coarse mesh."""
        if space.mesh().unique() is not self._fine:
            raise NotInHierarchy
        if space.parent is not None:
            return self.space(space.parent).sub(
                space.component if space.index is None else space.index
            )
        return fd.FunctionSpace(self.mesh, space.ufl_element())

    def function(self, function: Any) -> Any:
        """A function's values on the coarse mesh; a constant as it is."""
        if not isinstance(function, fd.Function | fd.Cofunction):
            return function
        if function not in self._functions:
            space, is_dual = function.function_space(), isinstance(function, fd.Cofunction)
            if is_dual:
                coarse = fd.Cofunction(self.space(space.dual()).dual())
            else:
                coarse = fd.Function(self.space(space.collapse() if space.parent else space))
            # A mixed function's meshes are not taken for those of the hierarchy.
            for parts in zip(function.subfunctions, coarse.subfunctions, strict=True):
                (fd.restrict if is_dual else fd.inject)(*parts)
            self._functions[function] = coarse
        return self._functions[function]

    def expression(self, expression: Any, known: Mapping[Any, Any] | None = None) -> Any:
        """A form or an expression on the coarse mesh, with the ``known`` functions replaced."""
        known = known or {}

        def visit(node: Any, *operands: Any) -> Any:
            if isinstance(node, ufl.Interpolate):
                return fd.interpolate(operands[0], self.space(node.function_space()))
            if isinstance(node, ufl.ExternalOperator):
                raise NotInHierarchy
            if operands:
                return node._ufl_expr_reconstruct_(*operands)
            if isinstance(node, ufl.Argument):
                return fd.Argument(self.space(node.function_space()), node.number())
            if isinstance(node, ufl.classes.GeometricQuantity):
                return type(node)(self._same_mesh(ufl.domain.extract_unique_domain(node)))
            return known[node] if node in known else self.function(node)

        if isinstance(expression, fd.Cofunction):
            return known[expression] if expression in known else self.function(expression)
        if isinstance(expression, ufl.FormSum):
            terms = zip(expression.components(), expression.weights(), strict=True)
            return ufl.FormSum(
                *((self.expression(a, known), self.expression(b, known)) for a, b in terms)
            )
        if isinstance(expression, ufl.Form):
            return ufl.Form(
                [
                    term.reconstruct(
                        map_expr_dag(visit, term.integrand()),
                        domain=self._same_mesh(term.ufl_domain()),
                    )
                    for term in ufl.algorithms.expand_derivatives(expression).integrals()
                ]
            )
        if isinstance(expression, ufl.core.expr.Expr | int | float):
            return map_expr_dag(visit, ufl.as_ufl(expression))
        raise NotInHierarchy

    def condition(self, condition: Any, data: Any) -> fd.DirichletBC:
        """A Dirichlet condition on the coarse mesh, with ``data`` that are there already."""
        if type(condition) is not fd.DirichletBC:
            raise NotInHierarchy
        return fd.DirichletBC(self.space(condition.function_space()), data, condition.sub_domain)

    def _same_mesh(self, mesh: Any) -> Any:
        if mesh is not self._fine:
            raise NotInHierarchy
        return self.mesh
