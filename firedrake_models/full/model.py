"""The outputs of a steady problem and their derivatives, as functions of the controls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from scipy.sparse.linalg import LinearOperator

from firedrake_models.full.assembly import Assembler
from firedrake_models.full.balance import Balance
from firedrake_models.full.continuation import HASTY_DAMPING, SMALLEST_DAMPING, Continuation
from firedrake_models.full.linear import Factors, norm
from firedrake_models.full.linearisation import LINEAR_TOLERANCE, Counts, Linearisation
from firedrake_models.full.newton import FULL_STEPS, STATE_TOLERANCE
from firedrake_models.problem import Array, SteadyProblem
from pyomo_tunable import EvaluationError

REMEMBERED_STATES = 16  # first guesses, in less memory than one factorisation takes


@dataclass
class _Derivatives:
    """What has been computed at the one point where derivatives were last asked for."""

    key: bytes
    adjoints: Array | None = None
    guess: Array | None = None
    sensitivities: Array | None = None
    served_hessian: bool = False


class FullModel:
    """Solves a problem on its own mesh, and differentiates its outputs.

    Every method takes the controls ``x`` and is right for them, whatever was called before.
    Calls are collective. States and blocks of states hold this rank's rows, while ``x``, outputs
    and their derivatives are the same on all ranks. Returned arrays must not be changed.

    Args:
        problem: what to solve.
        assembler: the problem's assembler, if another model already has one.
        make_factors: makes the linear solver for the Jacobian's matrix; by default MUMPS, or what
            the problem's ``solver_parameters`` ask for.

    Attributes:
        predictor: None, or a function of ``x`` that gives a first guess of the state or None.
        gives_up_early: if True, continuation is for the first solve only. That suits a line
            search, for which a shorter step is cheaper than a path to a far trial point.
        tolerance: the relative accuracy of the states. Derivatives are no more accurate.
        counts: the solves, factorisations, back-solves and Newton steps so far.
    """

    def __init__(
        self,
        problem: SteadyProblem,
        assembler: Assembler | None = None,
        make_factors: Callable[[PETSc.Mat], Factors] | None = None,
    ) -> None:
        self.problem = problem
        self.comm = problem.comm
        self.assembler: Assembler = assembler or problem.compiled(Assembler)
        self.counts = Counts()
        self.gives_up_early = False
        self.tolerance = STATE_TOLERANCE
        self.predictor: Callable[[Array], Array | None] | None = None
        self._linearisation = Linearisation(self.assembler, self.counts, make_factors)
        self._newton = Continuation(self.assembler, self._linearisation, self.counts)
        self._balance = Balance(self.assembler)
        self._states: dict[bytes, tuple[Array, float]] = {}
        self._derivatives = _Derivatives(b"")
        self._expects_hessian = False

    def compile(self) -> None:
        """Compile all forms, so that later timings leave that out."""
        self.assembler.compile()

    def value(self, x: Array) -> Array:
        """The outputs, of shape (p,). The problem's functions are left holding this solution."""
        x = self._checked(x)
        return self.assembler.outputs(self.solve(x), x)

    def jacobian(self, x: Array) -> Array:
        """The outputs' derivatives, of shape (p, n)."""
        x = self._checked(x)
        state, assembler = self.solve(x), self.assembler
        known = self._derivatives_at(x)
        if known.adjoints is None and (
            known.sensitivities is not None
            or self._expects_hessian
            or len(x) < len(self.problem.outputs)
        ):
            gradients = assembler.output_gradients(state, x)
            through_state = self.comm.allreduce(gradients.T @ self.sensitivities(x))
        else:
            through_state = assembler.control_transpose_action(state, x, self.adjoints(x))
        return through_state + assembler.output_control_gradients(state, x)

    def hessian(self, x: Array, weights: Array) -> Array:
        """The exact Hessian of ``weights @ value(x)``, of shape (n, n)."""
        x = self._checked(x)
        sensitivities = self.sensitivities(x)
        self._derivatives.served_hessian = True
        adjoint = self.adjoints(x) @ weights
        return self.assembler.curvature(self.solve(x), x, weights, adjoint, sensitivities)

    def gauss_newton_hessian(self, x: Array, weights: Array) -> Array:
        """The Hessian without the PDE's curvature and without outputs of negative weight.

        It is positive semidefinite if the outputs are convex in the state and the controls.
        """
        x = self._checked(x)
        sensitivities = self.sensitivities(x)
        self._derivatives.served_hessian = True
        weights = np.maximum(weights, 0.0)
        return self.assembler.curvature(self.solve(x), x, weights, None, sensitivities)

    def hessian_operator(self, x: Array, weights: Array, gauss_newton: bool) -> LinearOperator:
        """Either Hessian by its products, each of which takes two solves with the factors."""
        x = self._checked(x).copy()
        state, assembler = self.solve(x), self.assembler
        weights = np.maximum(weights, 0.0) if gauss_newton else np.array(weights)
        adjoint = None if gauss_newton else self.adjoints(x) @ weights

        def product(direction: Array) -> Array:
            direction = direction.reshape(-1, 1)
            self.factorise(state, x)
            move = -self.back_solve(assembler.control_action(state, x, direction)[:, 0])[:, None]
            source, direct = assembler.curvature_action(state, x, weights, adjoint, move, direction)
            change = -self.back_solve(source[:, 0], transpose=True)[:, None]
            return direct[:, 0] + assembler.control_transpose_action(state, x, change)[0]

        return LinearOperator((len(x), len(x)), product, dtype=float)

    @contextmanager
    def limited(self, interrupt: Callable[[], None], gives_up_early: bool) -> Iterator[None]:
        """Solves within call ``interrupt`` at each step, and may skip the continuation."""
        before = self._newton.interrupt, self.gives_up_early
        self._newton.interrupt, self.gives_up_early = interrupt, before[1] or gives_up_early
        try:
            yield
        finally:
            self._newton.interrupt, self.gives_up_early = before

    def solve(self, x: Array, start: Array | None = None, tolerance: float = 0.0) -> Array:
        """The state for the controls ``x``, to a looser ``tolerance`` than the model's if given.

        Newton's method starts from ``start`` or the predictor's guess. Failing that it starts
        from the nearest known solution, where its first step is the tangent prediction, and
        failing that it follows a path from there.

        Raises:
            EvaluationError: on all ranks, if no solution is found. The known solutions stay,
                and the problem's functions hold the latest.
        """
        x, tolerance = self._checked(x), max(tolerance, self.tolerance)
        state, reached = self._states.get(x.tobytes(), (start, np.inf))
        if state is None or reached > tolerance:
            self.counts.solves += reached == np.inf
            try:
                state, reached = self._find_state(x, state, tolerance), tolerance
            except EvaluationError:
                known_x, known_state = self._known_solutions(x)[-1]
                self.problem.assign(known_state, known_x)
                raise
            self._balance.check(state, x, tolerance, self._linearisation.null_space(x))
        self.remember(x, state, reached)
        return state

    def has_solved(self, x: Array) -> bool:
        """Whether the state for ``x`` is at hand, to the model's tolerance."""
        return self._states.get(x.tobytes(), (None, np.inf))[1] <= self.tolerance

    def remember(self, x: Array, state: Array, tolerance: float = 0.0) -> None:
        """Take ``state`` as the solution for ``x``, to this tolerance; with ``inf``, as a guess."""
        key = self._checked(x).tobytes()
        self._states.pop(key, None)
        self._states[key] = state, tolerance
        if len(self._states) > REMEMBERED_STATES:
            del self._states[next(iter(self._states))]

    def adjoints(self, x: Array) -> Array:
        """The solutions ``a`` of ``dR/dstate.T @ a = -d outputs/d state``, of shape (rows, p)."""
        x = self._checked(x)
        known = self._derivatives_at(x)
        if known.adjoints is None:
            state, guess = self.solve(x), known.guess
            rhs = -self.assembler.output_gradients(state, x)
            known.adjoints = self._linearisation.solve(state, x, rhs, True, self._accuracy, guess)
        return known.adjoints

    def suggest_adjoints(self, x: Array, guess: Array) -> None:
        """Where an iteration for the adjoints at ``x`` is to start."""
        self._derivatives_at(self._checked(x)).guess = guess

    def sensitivities(self, x: Array, directions: Array | None = None) -> Array:
        """``d state/dx``, of shape (rows, n), or its product with ``directions``."""
        x = self._checked(x)
        state, known = self.solve(x), self._derivatives_at(x)
        if known.sensitivities is not None:
            return known.sensitivities if directions is None else known.sensitivities @ directions
        result = self.solve_linearised(x, self.assembler.control_action(state, x, directions))
        result *= -1
        if directions is None:
            known.sensitivities = result
        return result

    def state_jacobian(self, x: Array) -> PETSc.Mat:
        """``dR/dstate`` at the solution for ``x``, in the assembler's one matrix."""
        x = self._checked(x)
        return self.assembler.state_jacobian(self.solve(x), x)

    def solve_linearised(self, x: Array, rhs: Array, transpose: bool = False) -> Array:
        """Solve with ``dR/dstate`` at the solution for ``x``, for a vector or a block."""
        x = self._checked(x)
        return self._linearisation.solve(self.solve(x), x, rhs, transpose, self._accuracy)

    def factorise(self, state: Array, x: Array) -> None:
        """Factorise ``dR/dstate`` at any state, unless the factors are already from there."""
        self._linearisation.factorise(state, self._checked(x))

    def back_solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve with the latest factors, which may be those of a nearby state."""
        if not self._linearisation.has_factors:
            x, state = self._known_solutions(np.zeros(self.problem.control_count))[-1]
            self.factorise(state, x)
        return self._linearisation.back_solve(rhs, transpose)

    @property
    def _accuracy(self) -> float:
        return max(LINEAR_TOLERANCE, self.tolerance)

    def _find_state(self, x: Array, start: Array | None, tolerance: float) -> Array:
        newton = partial(self._newton.solve, x, tolerance=tolerance)
        with suppress(EvaluationError):
            if start is None and self.predictor is not None:
                start = self.predictor(x)
        known_x, state = min(
            self._known_solutions(x), key=lambda known: np.sum((known[0] - x) ** 2)
        )
        if start is not None:
            start = np.where(self.assembler.free_rows, start, self.problem.initial_state)
            try:
                return newton(start, HASTY_DAMPING)
            except EvaluationError:
                left = [norm(self.comm, self.assembler.residual(s, x)) for s in (start, state)]
                if self._states and self.gives_up_early and left[0] < left[1]:
                    raise
        try:
            return newton(state, HASTY_DAMPING if self._states else SMALLEST_DAMPING)
        except EvaluationError:
            if self._states and self.gives_up_early:
                raise
        try:
            return self._newton.continue_from(x, known_x, state)
        except EvaluationError:
            # No damping and no path gets past a jump in the residual, which full steps cross.
            if self.assembler.has_switch:
                return newton(self.problem.initial_state, FULL_STEPS)
            raise

    def _known_solutions(self, x: Array) -> list[tuple[Array, Array]]:
        """Pairs (x, state), the latest last; before any solve, the first guess at ``x``."""
        known = [(np.frombuffer(key), state) for key, (state, _) in self._states.items()]
        return known or [(x, self.problem.initial_state)]

    def _derivatives_at(self, x: Array) -> _Derivatives:
        if self._derivatives.key != x.tobytes():
            # A caller who wanted a Hessian at the last point will again. It needs the
            # sensitivities, which then give the Jacobian too.
            self._expects_hessian = self._derivatives.served_hessian
            self._derivatives = _Derivatives(x.tobytes())
        return self._derivatives

    def _checked(self, x: Array) -> Array:
        x = np.asarray(x, dtype=float)
        if x.shape != (self.problem.control_count,):
            raise ValueError(
                f"The problem has {self.problem.control_count} controls, "
                f"but was given values of shape {x.shape}."
            )
        return x
