"""Copies of a tape's blocks that keep their solvers and assemblers from one run to the next.

pyadjoint derives a block's forms and makes its solver anew in every run. On a coarse mesh that is
nine tenths of the time, and on a fine one it factorises a constant matrix again.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as kinds
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import AdjFloat
from ufl.algorithms import expand_derivatives

from firedrake_models.full.forms import AssembledForm, derivative_of, has_real_part
from firedrake_models.full.linear import multiply
from firedrake_models.problem import local_values, set_local_values

SOLVES = (kinds.SolveVarFormBlock, kinds.ProjectBlock, kinds.NonlinearVariationalSolveBlock)
KEYWORDS = {"solver_parameters", "nullspace", "transpose_nullspace", "near_nullspace"}


def with_kept_solvers(blocks: Sequence[Any], varying: Collection[Any]) -> list[Any]:
    """The blocks, with a faster copy of each plain solve and integral.

    ``varying`` are the variables that depend on the controls.
    """
    given = {variable for block in blocks for variable in block.get_dependencies()}
    meshes = [variable for variable in given if isinstance(variable.output, fd.MeshGeometry)]
    if any(v in varying or v is not v.output.block_variable for v in meshes):
        return list(blocks)
    shared: dict[Any, Any] = {}
    copies = []
    for block in blocks:
        kind = _kind_of(block)
        if kind is not None:
            key = (kind, *kind.key(block, varying))
            shared[key] = shared.get(key) or kind(block, varying)
            block = shared[key].take_over(copy.copy(block))
        copies.append(block)
    return copies


def _kind_of(block: Any) -> Any:
    def is_plain(form: Any) -> bool:
        return type(form) is ufl.Form and not form.base_form_operators() and not form.empty()

    if type(block) is kinds.AssembleBlock:
        if isinstance(block.form, ufl.Interpolate):
            return _Sampling if _is_sampling(block.form) else None
        return _Integral if is_plain(block.form) and not block.form.arguments() else None
    if type(block) not in SOLVES or has_real_part(block.function_space):
        return None
    keywords = {name: value for name, value in block.forward_kwargs.items() if value is not None}
    is_usual = (
        is_plain(block.lhs)
        and (is_plain(block.rhs) if block.linear else not isinstance(block.rhs, ufl.BaseForm))
        and keywords.keys() <= KEYWORDS
        and block.adj_kwargs == block.forward_kwargs
        and not (block.forward_args or block.adj_args or block.adj_cb or block.adj_bdy_cb)
        and not block.function_space.boundary_set
        and all(type(condition) is fd.DirichletBC for condition in block.bcs)
        and (
            not hasattr(block, "problem_J")
            or _is_linear(block)
            or _has_own_jacobian(block.problem_J)
        )
    )
    return _Solve if is_usual else None


def _is_sampling(form: Any) -> bool:
    """Whether an interpolation takes a function's values at the vertices of a point cloud."""
    (operand,), target = form.ufl_operands, form.argument_slots()[0]
    return (
        isinstance(operand, fd.Function)
        and isinstance(target, ufl.Coargument)
        and len(operand.function_space()) == 1
        and not has_real_part(operand.function_space())
        and getattr(form.function_space().mesh(), "_parent_mesh", None)
        is operand.function_space().mesh()
        and form.options.subset is None
    )


def _is_linear(block: Any) -> bool:
    solvers = getattr(block, "_ad_solvers", None)
    return bool(block.linear or (solvers and solvers["forward_nlvs"]._problem.is_linear))


def _has_own_jacobian(jacobian: Any) -> bool:
    """Whether a solver's Jacobian is the residual's derivative, and not a user's approximation."""
    integrands = (integral.integrand() for integral in jacobian.integrals())
    return all(isinstance(integrand, ufl.classes.CoefficientDerivative) for integrand in integrands)


class _Kept:
    """A form in functions of its own, which take a block's values before each use."""

    def __init__(self, form: ufl.Form) -> None:
        self._own = {f: fd.Function(f.function_space()) for f in form.coefficients()}
        self._form = ufl.replace(form, self._own)
        self._slopes: dict[Any, AssembledForm | None] = {}

    def _load(self, block: Any) -> None:
        for variable in block.get_dependencies():
            if isinstance(variable.output, fd.Function) and variable.output in self._own:
                set_local_values(self._own[variable.output], local_values(variable.saved_output))

    def _gradient(self, functional: ufl.Form, function: Any, factor: float) -> fd.Cofunction:
        if function not in self._slopes:
            own = self._own.get(function)
            self._slopes[function] = None if own is None else derivative_of(functional, own)
        gradient = fd.Cofunction(function.function_space().dual())
        if slope := self._slopes[function]:
            set_local_values(gradient, factor * slope.assemble())
        return gradient


class _Integral(_Kept):
    """An assembled number."""

    def __init__(self, block: Any, varying: Collection[Any]) -> None:
        super().__init__(block.form)
        self._value = AssembledForm(self._form)

    @staticmethod
    def key(block: Any, varying: Collection[Any]) -> tuple[Any, ...]:
        return (id(block.form),)

    def take_over(self, block: Any) -> Any:
        block.prepare_recompute_component = block.prepare_evaluate_adj = lambda *_: self._load(
            block
        )
        block.recompute_component = lambda *_: AdjFloat(self._value.assemble())
        block.evaluate_adj_component = lambda _, seeds, variable, *__: self._gradient(
            self._form, variable.output, float(seeds[0])
        )
        return block


class _Sampling:
    """A function's values at points, by a matrix."""

    def __init__(self, block: Any, varying: Collection[Any]) -> None:
        self._source, self._target = (
            block.form.ufl_operands[0].function_space(),
            block.form.function_space(),
        )
        self._matrix = AssembledForm(fd.interpolate(fd.TrialFunction(self._source), self._target))

    @staticmethod
    def key(block: Any, varying: Collection[Any]) -> tuple[Any, ...]:
        return block.form.ufl_operands[0].function_space(), block.form.function_space()

    def take_over(self, block: Any) -> Any:
        def times(given: Any, result: Any, transpose: bool) -> Any:
            set_local_values(
                result, multiply(self._matrix.assemble(0), local_values(given), transpose)
            )
            return result

        block.prepare_recompute_component = block.prepare_evaluate_adj = lambda *_: None
        block.recompute_component = lambda inputs, *_: maybe_disk_checkpoint(
            times(inputs[0], fd.Function(self._target), False)
        )
        block.evaluate_adj_component = lambda _, seeds, *__: times(
            seeds[0], fd.Cofunction(self._source.dual()), True
        )
        return block


class _Solve(_Kept):
    """A variational solve and its adjoint."""

    def __init__(self, block: Any, varying: Collection[Any]) -> None:
        space = block.function_space
        unknown = fd.Function(space) if block.linear else block.func
        super().__init__(fd.action(block.lhs, unknown) - block.rhs if block.linear else block.lhs)
        self._unknown, self._adjoint = self._own[unknown], fd.Function(space)
        self._seed = fd.Cofunction(space.dual())
        self._weighted = ufl.replace(self._form, {self._form.arguments()[0]: self._adjoint})
        jacobian = expand_derivatives(fd.derivative(self._form, self._unknown))
        changing = {
            self._own.get(v.output)
            for v in block.get_dependencies()
            if v in varying and isinstance(v.output, fd.Function)
        }
        self._is_constant = not (changing | {self._unknown}) & set(jacobian.coefficients())
        self._constants = list(ufl.algorithms.extract_type(jacobian, fd.Constant))
        self._constant_values: list[Any] = []
        is_linear = _is_linear(block)
        self._data = {
            id(condition): fd.Function(condition.function_space())
            for condition in block.bcs
            if isinstance(condition._original_arg, fd.Function)
        }
        conditions = [
            c.reconstruct(g=self._data[id(c)]) if id(c) in self._data else c for c in block.bcs
        ]
        problem = fd.NonlinearVariationalProblem(
            self._form, self._unknown, conditions, jacobian, is_linear=is_linear
        )
        problem._constant_jacobian = self._is_constant
        solver = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
        self._forward = solver(problem, **block.forward_kwargs)
        keywords = dict(block.forward_kwargs)
        parameters = keywords.get("solver_parameters") or {}
        keywords["solver_parameters"] = {
            n: v for n, v in parameters.items() if not n.startswith("snes")
        }
        transposed = fd.LinearVariationalProblem(
            fd.adjoint(jacobian),
            self._seed,
            self._adjoint,
            block._homogenize_bcs(),
            constant_jacobian=self._is_constant,
        )
        self._backward = fd.LinearVariationalSolver(transposed, **keywords)

    @staticmethod
    def key(block: Any, varying: Collection[Any]) -> tuple[Any, ...]:
        """Blocks share solvers if they have the same forms, and the same of their inputs vary."""
        inputs = tuple(variable in varying for variable in block.get_dependencies())
        return (
            id(block.lhs),
            id(block.rhs),
            id(block.func),
            *map(id, block.bcs),
            inputs,
            repr(block.forward_kwargs),
        )

    def take_over(self, block: Any) -> Any:
        usual = block.evaluate_adj_component

        def component(inputs: Any, seeds: Any, variable: Any, index: int, prepared: Any) -> Any:
            if isinstance(variable.output, fd.DirichletBC):
                # Where conditions overlap the later one holds, and the earlier has no effect.
                boundary = prepared["adj_sol_bdy"].copy(deepcopy=True)
                place = [condition is variable.output for condition in block.bcs].index(True)
                for later in list(block.bcs)[place + 1 :]:
                    later.zero(boundary)
                return usual(inputs, seeds, variable, index, prepared | {"adj_sol_bdy": boundary})
            if variable.output is block.func and not block.linear:  # only the first guess
                return None
            return self._gradient(self._weighted, variable.output, -1.0)

        block.prepare_recompute_component = lambda *_: self._load(block)
        block.recompute_component = lambda *_: self._solve(block)
        block.prepare_evaluate_adj = lambda _, seeds, wanted: self._solve_adjoint(
            block, seeds[0], wanted
        )
        block.evaluate_adj_component = component
        return block

    def _load(self, block: Any) -> None:
        """Also renews a matrix that no control changes, if its data are not those of last time."""
        super()._load(block)
        for variable in block.get_dependencies():
            if id(variable.output) in self._data:
                self._data[id(variable.output)].assign(variable.saved_output.function_arg)
        if self._is_constant:
            used = self._forward._problem.J.coefficients()
            inputs = [v for v in block.get_dependencies() if isinstance(v.output, fd.Function)]
            data = [v for v in inputs if self._own.get(v.output) in used]
            data += [constant.values().tolist() for constant in self._constants]
            if data != self._constant_values:
                self._constant_values = data
                self._forward._ctx._jacobian_assembled = self._backward._ctx._jacobian_assembled = (
                    False
                )

    def _solve(self, block: Any) -> Any:
        if block.linear:
            self._unknown.zero()
        self._forward.solve()
        return maybe_disk_checkpoint(self._unknown.copy(deepcopy=True))

    def _solve_adjoint(self, block: Any, seed: fd.Cofunction, wanted: Any) -> dict[str, Any]:
        self._load(block)
        set_local_values(self._unknown, local_values(block.get_outputs()[0].saved_output))
        set_local_values(self._seed, local_values(seed))
        self._adjoint.zero()
        self._backward.solve()
        boundary = None
        if any(isinstance(variable.output, fd.DirichletBC) for _, variable in wanted):
            if self._unknown not in self._slopes:
                self._slopes[self._unknown] = derivative_of(self._weighted, self._unknown)
            boundary, reaction = fd.Function(block.function_space), self._slopes[self._unknown]
            set_local_values(
                boundary, local_values(seed) - (reaction.assemble() if reaction else 0)
            )
        return {"form": None, "adj_sol": self._adjoint, "adj_sol_bdy": boundary}
