"""Fixes each integral's quadrature degree, which the derivatives of a form then keep."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_pre_traversal

ALWAYS_INEXACT = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Conditional,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
)


def with_own_degrees(form: ufl.Form) -> ufl.Form:
    """``form`` with the degree of each integrand by itself."""
    return _with(form, [_degree(integral) for integral in form.integrals()])


def with_firedrake_degrees(form: ufl.Form) -> ufl.Form:
    """``form`` with degrees that give the numbers that Firedrake assembles.

    Firedrake takes the highest degree among the integrals over one region, and adds that of a
    cell's map. A polynomial on straight simplices is exact at its own degree, and keeps that.
    """
    integrals, highest = form.integrals(), defaultdict[Any, int](int)
    own = [_degree(integral) for integral in integrals]
    regions = [
        (i.ufl_domain(), i.integral_type(), str(i.subdomain_id()), str(i.metadata()))
        for i in integrals
    ]
    for region, degree in zip(regions, own, strict=True):
        highest[region] = max(highest[region], degree)
    degrees = []
    for integral, region, degree in zip(integrals, regions, own, strict=True):
        if not integral.ufl_domain().is_piecewise_linear_simplex_domain():
            degree = highest[region] + int(np.max(compute_integrand_scaling_factor(integral)[1]))
        elif degree < highest[region] and not _is_polynomial(integral.integrand()):
            degree = highest[region]
        degrees.append(degree)
    return _with(form, degrees)


def _degree(integral: ufl.Integral) -> int:
    return int(np.max(estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))))


def _with(form: ufl.Form, degrees: list[int]) -> ufl.Form:
    return ufl.Form(
        [
            integral
            if {"quadrature_degree", "quadrature_rule"} & integral.metadata().keys()
            else integral.reconstruct(metadata=integral.metadata() | {"quadrature_degree": degree})
            for integral, degree in zip(form.integrals(), degrees, strict=True)
        ]
    )


def _is_polynomial(integrand: Any) -> bool:
    for node in unique_pre_traversal(expand_derivatives(integrand)):
        if isinstance(node, classes.Division):
            parts = node.ufl_operands[1:]
        elif isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            is_whole = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
            parts = () if is_whole else node.ufl_operands
        else:
            parts = node.ufl_operands if isinstance(node, ALWAYS_INEXACT) else ()
        if any(_varies(part) for part in parts):
            return False
    return True


def _varies(expression: Any) -> bool:
    terminals = ufl.corealg.traversal.traverse_unique_terminals(expression)
    varying = (t for t in terminals if isinstance(t, ufl.Coefficient | ufl.SpatialCoordinate))
    return not all(terminal.is_cellwise_constant() for terminal in varying)
