"""The constrained Hock-Schittkowski problems as black boxes, beside IPOPT and SLSQP.

    python benchmarks/hock_schittkowski.py [ROW ...]

Needs the `ipopt` and `benchmarks` extras. Finished solves are kept in --results, so an interrupted
run goes on; delete that folder to measure again.
"""

import argparse
import csv
import json
import logging
import warnings
import zlib
from collections.abc import Callable
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy import optimize
from tqdm import tqdm

from pyomo_tunable import Request, Surrogate, TunableBlock

MAX_EVALUATIONS = 1000
TOLERANCE = 1e-7
# What the independent check asks of an answer.
VIOLATION, STATIONARITY = 1e-6, 1e-5
# A surrogate's error at a relative distance of 1, as a share of the output's slope at the start.
ERROR_SIZE = 0.1
# Each surrogate's order (0 for a bias) and the factor by which its bound is off.
SURROGATES = {
    "bias": (0, 1.0),
    "quadratic": (2, 1.0),
    "cubic": (3, 1.0),
    "bound-too-large": (2, 1e3),
    "bound-too-small": (2, 1e-3),
}
# The powers of ten between which the random units lie.
VARIABLE_UNITS, OBJECTIVE_UNITS, CONSTRAINT_UNITS = (-6, 6), (-4, 6), (0, 4)
NOISE = 1e-7
# Without gradients: the violation, and the share of the optimum, that count as having arrived.
ROUGH_VIOLATION, ROUGH_GAP = 1e-4, 1e-3
ROUGH_ROWS = ["six-digits", "differences"]
ROWS = ["ipopt", "slsqp", "tunable_sqp", "random-units", *ROUGH_ROWS, "paper", *SURROGATES]

# The answer, the number of evaluations, and the status.
Run = tuple[np.ndarray, int, str]


def problem_names() -> list[str]:
    return [name for name in _constrained(range(21), 20) if name.startswith("HS")]


def larger_problem_names() -> list[str]:
    return _constrained(range(21, 101), 130)


def _constrained(variables: range, most_constraints: int) -> list[str]:
    table = files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv"
    return [
        row["problem_name"]
        for row in csv.DictReader(table.read_text().splitlines())
        if int(row["dim"]) in variables
        and 0 < int(row["mcon"]) <= most_constraints
        and row["isfeasibility"] == "0"
    ]


class Problem:
    """A black box of the objective, the inequalities (<= 0) and the equalities, linear or not."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.source = source = s2mpj_load(name)
        self.lower, self.upper = source.xl, source.xu
        self.start = np.clip(source.x0, source.xl, source.xu)
        self.inequalities = source.m_linear_ub + source.m_nonlinear_ub
        self._value = lru_cache(1)(self._compute_value)
        self._jacobian = lru_cache(1)(self._compute_jacobian)

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._value(tuple(x)).copy()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._jacobian(tuple(x)).copy()

    def _compute_value(self, point: tuple[float, ...]) -> np.ndarray:
        p, x = self.source, np.array(point)
        nonlinear = (p.cub(x) if p.m_nonlinear_ub else [], p.ceq(x) if p.m_nonlinear_eq else [])
        return np.hstack(
            [p.fun(x), p.aub @ x - p.bub, nonlinear[0], p.aeq @ x - p.beq, nonlinear[1]]
        )

    def _compute_jacobian(self, point: tuple[float, ...]) -> np.ndarray:
        p, x = self.source, np.array(point)
        none = np.empty((0, x.size))
        nonlinear = (
            p.jcub(x) if p.m_nonlinear_ub else none,
            p.jceq(x) if p.m_nonlinear_eq else none,
        )
        return np.vstack([p.grad(x), p.aub, nonlinear[0], p.aeq, nonlinear[1]])

    def printed(self, x: np.ndarray) -> np.ndarray:
        """The values as a program would print them."""
        return np.array([float(f"{number:.5e}") for number in self.value(x)])

    def violation(self, value: np.ndarray) -> float:
        split = 1 + self.inequalities
        return float(np.hstack([0, value[1:split], np.abs(value[split:])]).max())

    def is_near(self, x: np.ndarray, optimum: float) -> bool:
        """Whether ``x`` is roughly feasible, and roughly as good as ``optimum``."""
        value = self.value(x)
        gap = (value[0] - optimum) / max(1, abs(optimum))
        return bool(self.violation(value) <= ROUGH_VIOLATION and gap <= ROUGH_GAP)

    def optimum_near(self, x: np.ndarray) -> float:
        """The local minimum that an independent solver with exact gradients finds from ``x``."""
        for polished in (solve(self, x)[0] for solve in POLISHERS):
            if self.is_solved_by(polished):
                return float(self.value(polished)[0])
        return np.nan

    def is_roughly_solved_by(self, x: np.ndarray) -> bool:
        """Whether ``x`` is near a local minimum. From a vertex, a polisher may jump to another."""
        return self.is_solved_by(x, ROUGH_VIOLATION) or (
            self.violation(self.value(x)) <= ROUGH_VIOLATION
            and self.is_near(x, self.optimum_near(x))
        )

    def is_solved_by(self, x: np.ndarray, violation: float = VIOLATION) -> bool:
        """The KKT conditions, with the multipliers that satisfy them best."""
        value, jacobian, identity = self.value(x), self.jacobian(x), np.eye(x.size)
        equalities = slice(1 + self.inequalities, None)
        levels = np.hstack([value[1:], -value[equalities], self.lower - x, x - self.upper])
        normals = np.vstack([jacobian[1:], -jacobian[equalities], -identity, identity])
        if not (np.isfinite(jacobian).all() and levels.max() <= violation):
            return False
        exists = np.isfinite(levels)
        slack = np.maximum(-levels[exists] - violation, 0)
        matrix = np.vstack([normals[exists].T, np.diag(slack)])
        target = np.append(-jacobian[0], 0 * slack)
        left = matrix @ optimize.nnls(matrix, target, maxiter=10_000)[0] - target
        return bool(np.abs(left).max() <= STATIONARITY * max(1, np.abs(jacobian[0]).max()))


def surrogate_builder(
    problem: Problem, order: int, factor: float
) -> Callable[[Request], Surrogate]:
    """The true functions plus a known error, whose sign differs from output to output."""
    slopes = np.abs(problem.jacobian(problem.start)) * np.maximum(1, np.abs(problem.start))
    size = ERROR_SIZE * np.maximum(slopes.max(axis=1), 0.01)
    sign = np.random.default_rng(0).choice([-1, 1], size.size)

    def biased(request: Request) -> Surrogate:
        bias = 0.9 * sign * request.tolerance
        return Surrogate(
            lambda x: problem.value(x) + bias, problem.jacobian, lambda x: request.tolerance
        )

    def local(request: Request) -> Surrogate:
        # As for a reduced basis, a build costs a simulation at the iterate.
        assert request.exact is not None
        request.exact.value(request.x)
        request.exact.jacobian(request.x)
        units = np.maximum(1, np.abs(request.x))

        def error(x: np.ndarray) -> np.ndarray:
            return size * np.linalg.norm((x - request.x) / units) ** order

        def jacobian(x: np.ndarray) -> np.ndarray:
            step = (x - request.x) / units
            slope = order * np.linalg.norm(step) ** (order - 2) * step / units
            return problem.jacobian(x) + np.outer(sign * size, slope)

        return Surrogate(
            lambda x: problem.value(x) + sign * error(x), jacobian, lambda x: factor * error(x)
        )

    return local if order else biased


def pyomo_model(
    problem: Any, start: np.ndarray, units: Any = 1.0, **callbacks: Any
) -> pyo.ConcreteModel:
    """The problem as one block, with each variable multiplied by its entry of ``units``."""
    start, lower, upper = (units * array for array in (start, problem.lower, problem.upper))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(start.size),
        initialize=lambda m, i: start[i],
        bounds=lambda m, i: (lower[i], upper[i]),
    )
    names = [f"y{i}" for i in range(problem.value(problem.start).size)]
    m.box = TunableBlock(inputs=m.x, outputs=names, **callbacks)
    m.objective = pyo.Objective(expr=m.box.outputs["y0"])
    m.constraints = pyo.ConstraintList()
    for i, name in enumerate(names[1:]):
        output = m.box.outputs[name]
        m.constraints.add(output <= 0 if i < problem.inequalities else output == 0)
    return m


def solve_model(
    m: pyo.ConcreteModel, solver: str = "tunable_sqp", builds_count: bool = False, **options: Any
) -> Run:
    found = (
        pyo.SolverFactory(solver).solve(m, **{"max_evaluations": MAX_EVALUATIONS} | options).solver
    )
    # A builder that runs no simulation through the solver stands for one with each build.
    unpaid = found.surrogate_builds if builds_count else 0
    return np.array([x.value for x in m.x.values()]), found.simulations + unpaid, found.reason


def solve_with_ipopt(problem: Problem, start: np.ndarray) -> Run:
    m = pyomo_model(problem, start, value=problem.value, jacobian=problem.jacobian)
    return solve_model(m, "tunable_ipopt", tol=TOLERANCE)


def solve_in_random_units(problem: Problem, differenced: bool) -> Run:
    """With gradients; or with finite differences of noisy values."""
    rng = np.random.default_rng(zlib.crc32(problem.name.encode()))
    units = 10 ** rng.uniform(*VARIABLE_UNITS, problem.start.size)
    factors = 10 ** rng.uniform(*CONSTRAINT_UNITS, problem.value(problem.start).size)
    factors[0] = 10 ** rng.uniform(*OBJECTIVE_UNITS)

    def original(x: np.ndarray) -> np.ndarray:
        return np.clip(x / units, problem.lower, problem.upper)

    def jacobian(x: np.ndarray) -> np.ndarray:
        return factors[:, None] * problem.jacobian(original(x)) / units

    def value(x: np.ndarray) -> np.ndarray:
        y = problem.value(original(x))
        scatter = np.random.default_rng(zlib.crc32(x.tobytes())).normal(size=y.size)
        return factors * (y + differenced * NOISE * (1 + np.abs(y)) * scatter)

    given = {} if differenced else {"jacobian": jacobian}
    m = pyomo_model(problem, problem.start, units, value=value, **given)
    x, evaluations, status = solve_model(m, use_surrogates=False)
    return original(x), evaluations, status


def solve_row(problem: Problem, row: str) -> Run:
    if row in ("ipopt", "slsqp"):
        return (solve_with_ipopt if row == "ipopt" else solve_with_slsqp)(problem, problem.start)
    if row in ("random-units", "differences"):
        return solve_in_random_units(problem, differenced=row == "differences")
    if row == "six-digits":
        return solve_model(pyomo_model(problem, problem.start, value=problem.printed))
    surrogate = surrogate_builder(problem, *SURROGATES[row]) if row in SURROGATES else None
    m = pyomo_model(
        problem, problem.start, value=problem.value, jacobian=problem.jacobian, surrogate=surrogate
    )
    preset = {"preset": "paper"} if row == "paper" else {}
    return solve_model(m, builds_count=row == "bias", tol=TOLERANCE, **preset)


def solve_with_slsqp(problem: Problem, start: np.ndarray) -> Run:
    points: set[bytes] = set()

    def value(x: np.ndarray) -> np.ndarray:
        points.add(x.tobytes())
        return problem.value(x)

    def constraint(kind: str, rows: slice) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: -value(x)[rows],
            "jac": lambda x: -problem.jacobian(x)[rows],
        }

    split = 1 + problem.inequalities
    found = optimize.minimize(
        lambda x: value(x)[0],
        start,
        jac=lambda x: problem.jacobian(x)[0],
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=[constraint("ineq", slice(1, split)), constraint("eq", slice(split, None))],
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 300},
    )
    return found.x, len(points), "optimal" if found.success else "failed"


POLISHERS = (solve_with_slsqp, solve_with_ipopt)


def judged(problem: Problem, row: str) -> dict[str, Any] | None:
    """One solve with the benchmark's own verdict; ``None`` if the row leaves the problem out."""
    if row == "paper" and problem.inequalities:
        return None
    x, evaluations, status = solve_row(problem, row)
    rough = row in ROUGH_ROWS
    solved = problem.is_roughly_solved_by(x) if rough else problem.is_solved_by(x)
    return {"evaluations": evaluations, "status": status, "solved": solved}


def measure(
    path: Path, names: list[str], run: Callable[[str], dict[str, Any] | None]
) -> dict[str, dict[str, Any]]:
    """``run`` of each name that the file at ``path`` does not hold yet, and what it holds."""
    done = json.loads(path.read_text()) if path.exists() else {}
    for name in tqdm([name for name in names if name not in done], path.stem, disable=None):
        done[name] = run(name)
        path.with_suffix(".part").write_text(json.dumps(done))
        path.with_suffix(".part").replace(path)
    return {name: done[name] for name in names if done[name] is not None}


def geometric_mean(numbers: list[float]) -> float:
    return float(np.exp(np.log(numbers).mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS, help=", ".join(ROWS))
    parser.add_argument("--results", type=Path, default=Path("build/hock-schittkowski"))
    parser.add_argument("--larger", action="store_true", help="CUTEst's of 21 to 100 variables")
    arguments = parser.parse_args()
    names = larger_problem_names() if arguments.larger else problem_names()
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"unknown rows: {', '.join(unknown)}")
    arguments.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)

    def measured(row: str) -> dict[str, dict[str, Any]]:
        path = arguments.results / f"{row}.json"
        return measure(path, names, lambda name: judged(Problem(name), row))

    baseline = measured("ipopt")
    print("| row | solved | of those, optimal | false claims | evaluations / IPOPT's ", end="")
    print("| not solved |\n" + "|---" * 6 + "|")
    for row in arguments.rows:
        done = measured(row)
        missed = [name for name, run in done.items() if not run["solved"]]
        ratios = [
            run["evaluations"] / baseline[name]["evaluations"]
            for name, run in done.items()
            if run["solved"] and baseline[name]["solved"]
        ]
        claims = [run["solved"] for run in done.values() if run["status"] == "optimal"]
        print(
            f"| {row} | {len(done) - len(missed)} of {len(done)} | {sum(claims)} "
            f"| {claims.count(False)} | {geometric_mean(ratios):.2f} | {', '.join(missed)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
