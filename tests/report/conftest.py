import numpy as np
import pytest

from pyomo_tunable.result import Costs, InnerIteration, Iteration, Result, Status


@pytest.fixture
def make_result():
    """Makes the result of an imagined solve whose residual falls tenfold an iteration."""

    def make(iterations=3, builds=True, **changes):
        history = [
            Iteration(
                number=k,
                x=np.array([k, -0.5]),
                objective=-1 + 10.0**-k,
                constraint_violation=0.0 if k == 2 else 0.5**k,
                kkt_residual=10.0**-k,
                costs=Costs(2 * k + 1, k, 0, builds * (k + 1), builds * 7 * k, seconds=40.0 * k),
                step_norm=0.25,
                step_length=1.0,
                inner=(InnerIteration(0, 0, 0),) * (builds * k),
            )
            for k in range(iterations + 1)
        ]
        costs = Costs(7, 3, 0, 4 * builds, 21 * builds, 0, 0, 100.0, 50.0, 30.0, 200.0)
        nothing = np.empty(0)
        fields = {"status": Status.OPTIMAL, "verified": True, "history": history} | changes
        return Result(
            x=np.array([3, -0.5]),
            outputs=nothing,
            objective=-0.999,
            multipliers=nothing,
            bound_multipliers=np.zeros(2),
            constraint_violation=0.125,
            kkt_residual=1e-3,
            costs=costs,
            **fields,
        )

    return make
