"""Newton's method for a program of equations alone, with the shortest steps that solve them."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pyomo_tunable.arrays import Array, largest
from pyomo_tunable.evaluation.deadline import check_time
from pyomo_tunable.sqp.barrier.program import Program
from pyomo_tunable.sqp.factorization import NO_ENTRIES, SparseLDL

# A step must improve on the worst of this many iterates, as in Grippo, Lampariello and Lucidi's
# "A nonmonotone line search technique for Newton's method".
NONMONOTONE_MEMORY = 5
STEP_LENGTHS = (1.0, 0.5, 0.25, 0.125)
# The share of a step that the bounds may cut off.
CUT_OFF = 0.1


def newton_iterates(
    program: Program, v: Array
) -> Iterator[tuple[Array, float, Array, float, float]]:
    """Each iterate with its objective, constraints, relative error and step length.

    It needs no Hessian, and may touch the bounds. It ends when they, a singular Jacobian or the
    curvature get in its way.
    """
    matrix = SparseLDL()
    recent = deque([program.values(v)[1]], maxlen=NONMONOTONE_MEMORY)
    while True:
        check_time()
        jacobian, sizes, count = (
            program.derivatives(v)[1],
            np.maximum(1.0, np.abs(v)),
            recent[0].size,
        )
        metric = (count < v.size) / sizes**2
        if matrix.factorize(NO_ENTRIES, metric, jacobian, count, 0.0) != 0 or matrix.is_singular:
            return
        step, terms = (
            matrix.solve(np.zeros(v.size), -recent[-1])[0],
            jacobian.term_sums(sizes, count),
        )
        level = max(np.linalg.norm(constraints / terms) for constraints in recent)
        for alpha in STEP_LENGTHS:
            target = v + alpha * step
            trial = np.clip(target, program.lower, program.upper)
            if largest((target - trial) / sizes) > CUT_OFF * alpha * largest(step / sizes):
                return
            objective, constraints = program.values(trial)
            if np.linalg.norm(constraints / terms) < level and np.isfinite(objective):
                break
        else:
            return
        v = trial
        recent.append(constraints)
        yield v, objective, constraints, largest(constraints / terms), alpha
