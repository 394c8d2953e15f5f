"""A steady problem as a level, and the coarser problem that its mesh's hierarchy gives."""

from __future__ import annotations

import warnings
from typing import Any

import firedrake as fd

from firedrake_models.full import FullModel
from firedrake_models.levels.coarse import Level
from firedrake_models.levels.fields import Field, regions_of
from firedrake_models.levels.hierarchy import Coarsening, NotInHierarchy
from firedrake_models.levels.local import LocalTerms, local_terms
from firedrake_models.problem import Expansion, SteadyProblem
from firedrake_models.problem.checks import mentions


def fields_of(problem: SteadyProblem) -> list[Field]:
    """The problem's inputs."""
    residual, outputs, conditions = problem.declared
    fields = []
    for control in problem.controls:
        function = control.function
        if control.is_plain:
            places = [bc.sub_domain for bc, data in conditions if mentions(data, function)]
            regions = regions_of(function, [residual, *outputs.values()], places)
            fields.append(Field.on(function.function_space(), regions))
        else:
            fields += [Field.NUMBER] * control.basis.shape[1]
    return fields


def steady_level(model: FullModel, hessian: Any) -> Level:
    """A full model with its fields and its terms that need no solve."""
    problem, start = model.problem, model.problem.present_controls()
    places = {control.function: control.indices for control in problem.controls if control.is_plain}
    with problem.preserved():
        problem.assign(problem.initial_state, start)
        solved = {
            v: v.copy(deepcopy=True) for v in model.assembler.chain.variables if v not in places
        }
    terms = [
        term
        for output, form in enumerate(problem.outputs.values())
        for term in local_terms(output, 1.0, form, places, solved)
    ]
    local = LocalTerms(terms, len(problem.outputs), start)
    return Level(model, fields_of(problem), local, problem.space.dim(), hessian)


def coarser_problems(problem: SteadyProblem) -> list[SteadyProblem]:
    """The problem on a coarser mesh of its hierarchy; none if it is not all on such a mesh."""
    residual, outputs, conditions = problem.declared
    try:
        to = Coarsening(problem.mesh)
        controls = [
            Expansion(to.function(given.function), [to.expression(field) for field in given.fields])
            if isinstance(given := control.declared, Expansion)
            else to.function(given)
            for control in problem.controls
        ]
        forms = {name: to.expression(form) for name, form in outputs.items()}
        bcs = [to.condition(condition, to.expression(data)) for condition, data in conditions]
        state: fd.Function = to.function(problem.state)
        with warnings.catch_warnings(action="ignore"):  # the fine problem has given them
            return [SteadyProblem(to.expression(residual), state, controls, forms, bcs)]
    except (NotInHierarchy, NotImplementedError):
        return []
