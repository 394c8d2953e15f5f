"""Every name of Firedrake and pyadjoint that we use and that is not part of their interface.

Another version may lack one. A tape is then run by pyadjoint alone, and whatever else has a slower
public way takes that.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from functools import partial
from importlib import import_module
from operator import attrgetter
from typing import Any

import firedrake as fd
from pyop2 import op2


class Missing(RuntimeError):
    """This version of Firedrake or pyadjoint lacks a name."""

    def __init__(self, name: str) -> None:
        super().__init__(f"This version of Firedrake or pyadjoint has no {name}.")

    def warn(self, consequence: str) -> None:
        """Tells the user what is done instead."""
        warnings.warn(f"{self} {consequence}", stacklevel=2)


_ABSENT: list[str] = []


def _imported(module: str, name: str) -> Any:
    """A module's member; or else a class that has no instances."""
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        _ABSENT.append(f"{module}.{name}")
        return type(name, (), {})


def _get(owner: Any, name: str) -> Any:
    try:
        return attrgetter(name)(owner)
    except AttributeError:
        raise Missing(f"{type(owner).__name__}.{name}") from None


def _set(owner: Any, name: str, value: Any) -> None:
    _get(owner, name)
    setattr(owner, name, value)


_BLOCKS = "firedrake.adjoint_utils.blocks"
AssembleBlock = _imported(_BLOCKS, "AssembleBlock")
ConstantAssignBlock = _imported(_BLOCKS, "ConstantAssignBlock")
DirichletBCBlock = _imported(_BLOCKS, "DirichletBCBlock")
FunctionAssignBlock = _imported(_BLOCKS, "FunctionAssignBlock")
FunctionMergeBlock = _imported(_BLOCKS, "FunctionMergeBlock")
GenericSolveBlock = _imported(_BLOCKS, "GenericSolveBlock")
NonlinearVariationalSolveBlock = _imported(_BLOCKS, "NonlinearVariationalSolveBlock")
ProjectBlock = _imported(_BLOCKS, "ProjectBlock")
SolveVarFormBlock = _imported(_BLOCKS, "SolveVarFormBlock")
SubfunctionBlock = _imported(_BLOCKS, "SubfunctionBlock")
AdjFloatExprBlock = _imported("pyadjoint.adjfloat", "AdjFloatExprBlock")
as_checkpoint = _imported("firedrake.adjoint_utils.checkpointing", "maybe_disk_checkpoint")


def require_blocks() -> None:
    """Raises ``Missing`` unless the names above were all found."""
    if _ABSENT:
        raise Missing(_ABSENT[0])


# Tapes


def is_scheduled(tape: Any) -> bool:
    """Whether a tape has a checkpoint schedule."""
    return bool(_get(tape, "_checkpoint_manager"))


def package_data(tape: Any) -> Any:
    """What Firedrake keeps with a tape, such as its files."""
    return _get(tape, "_package_data")


def stored_by_schedule(tape: Any, variable: Any) -> Any:
    """The value that a schedule has put aside for a variable, or None."""
    stores = (_get(step, "_checkpoint") for step in tape.timesteps)
    return next((store[variable] for store in stores if variable in store), None)


def fix_adjoint_dependencies(step: Any) -> None:
    """Keeps a schedule from cutting down what it stores of a time step."""
    _set(step, "_revised_adj_deps", True)


def shared_solvers(block: Any) -> dict[str, Any]:
    """What the blocks of one variational solver share: its copies, and a count of the runs."""
    return _get(block, "_ad_solvers")


def solver_options(block: Any) -> dict[str, Any]:
    """The options of a variational solver's block, as they were when it was first taped."""
    return dict(_get(shared_solvers(block).get("forward_nlvs"), "parameters"))


def repeated_arithmetic(block: Any, inputs: list[Any]) -> tuple[Any, float]:
    """A block with the same arithmetic on other numbers, and its result."""
    operator = _get(block, "_operator")
    repeated = AdjFloatExprBlock(operator, *inputs, np_operator=_get(block, "_np_operator"))
    return repeated, operator.codegen()(*map(float, inputs))


# Forms, spaces and solvers


def given_data(condition: fd.DirichletBC) -> Any:
    """A condition's data as the user gave them."""
    return _get(condition, "_original_arg")


def parent_mesh(mesh: Any) -> Any:
    """The mesh in which a point cloud lies, or None."""
    return getattr(mesh, "_parent_mesh", None)


def spanning(basis: fd.VectorSpaceBasis) -> tuple[list[fd.Function], bool]:
    """The functions of a null space, and whether it has the constants."""
    return _get(basis, "_vecs"), _get(basis, "_constant")


def storage(function: fd.Function) -> list[Any]:
    """The arrays that hold a function's values, with no exchange between ranks."""
    return [_get(part, "_data") for part in function.dat]


def hold_jacobian(problem: fd.NonlinearVariationalProblem) -> None:
    """Has a problem's matrix assembled only after ``invalidate_jacobian``."""
    _set(problem, "_constant_jacobian", True)


def invalidate_jacobian(solver: fd.NonlinearVariationalSolver) -> None:
    """What only a linear solver offers in public."""
    _set(_get(solver, "_ctx"), "_jacobian_assembled", False)


class Assembly:
    """Assembles one form again and again, with the assembler that Firedrake would make anew."""

    def __init__(self, form: Any, **options: Any) -> None:
        self._form, self._options = form, options
        try:
            self._assembler = _get(import_module("firedrake.assemble"), "get_assembler")(
                form, **options
            )
        except Missing as missing:
            missing.warn("Assembly is slower.")
            self._assembler = None
        self._kernels: list[Any] | None = None

    def __call__(self, tensor: Any = None) -> Any:
        """The result, in ``tensor`` if that is the last one."""
        if self._assembler is None:
            return fd.assemble(self._form, tensor=tensor, **self._options)
        if not isinstance(tensor, fd.Cofunction) or not hasattr(self._assembler, "parloops"):
            return self._assembler.assemble(tensor=tensor)
        # Firedrake's checks, and on one rank PyOP2's exchanges, cost more than small kernels do.
        if self._kernels is None:
            self._kernels = _bare_kernels(self._assembler, tensor)
        for kernel in self._kernels:
            kernel()
        return tensor


def _bare_kernels(assembler: Any, tensor: fd.Cofunction) -> list[Any]:
    """Calls that put a vector's integrals into ``tensor``."""
    with suppress(Missing):
        if tensor.comm.size == 1 and all(type(part) is op2.Dat for part in tensor.dat):
            compiled = _get(import_module("pyop2.global_kernel"), "compile_global_kernel")
            return [tensor.dat.zero] + [
                partial(
                    compiled(_get(loop, "global_kernel"), _get(loop, "comm")),
                    0,
                    _get(loop, "iterset.size"),
                    *_get(loop, "arglist"),
                )
                for loop in assembler.parloops(tensor)
            ]
    return [tensor.dat.zero, partial(assembler.execute_parloops, tensor)]
