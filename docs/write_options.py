# ruff: noqa: E501
"""Writes reference/options.md from the declarations of the options and statuses.

python docs/write_options.py
"""

import dataclasses
from pathlib import Path

from pyomo_tunable.result import Status
from pyomo_tunable.settings import Settings
from pyomo_tunable.solvers.ipopt.driver import LBFGS_HISTORY
from pyomo_tunable.solvers.ipopt.final_test import SLACK
from pyomo_tunable.solvers.outcome import TERMINATIONS

PAGE = """\
<!-- Written by docs/write_options.py. Change that file, Settings or Status, and run it. -->
# Options, results and statuses

## Giving options

An option is a keyword of `solve`, an entry of its `options`, or stored on the solver, in that order
of precedence. What a call gives holds for that call alone. Numbers may come as text. An unknown
name is an error that names the nearest option.

```python
import pyomo.environ as pyo
from pyomo_tunable import TunableObjective

m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=0)
m.cost = TunableObjective(m.x, value=lambda x: (x[0] - 2) ** 2)

solver = pyo.SolverFactory("tunable_sqp")
solver.options["tol"] = 1e-6
results = solver.solve(m, options={{"max_iter": 50}}, time_limit=3600)
print(results.solver.reason, results.solver.simulations)
```

```sh
pyomo solve --solver=tunable_sqp --solver-options="tol=1e-6 max_iter=50" model.py
```

## Options

The names in parentheses are the paper's.

| option | default | meaning |
|---|---|---|
{options}

[Verdicts](verdicts.md) says how the tolerances are applied. `timelimit`, `max_wall_time` and
`max_cpu_time` are other names for `time_limit`. `tunable_sqp` passes over the IPOPT options that
[wrappers](other-tools.md#callers-of-solvers) set. Pyomo's `tee`, `logfile`,
`load_solutions`, `suffixes` and `report_timing` work as usual. Keywords about files and executables,
such as `keepfiles`, are accepted by the legacy interface and have no effect.

## Options of tunable_ipopt

It gives IPOPT the problem that `tunable_sqp` solves, with the outputs substituted and without the
surrogates. Pyomo's `cyipopt` solver keeps outputs as variables, so its iterates differ.

`tunable_ipopt` honours the options above as far as `difference_step`, except `use_surrogates` and `preset`, and
ignores the rest. Every other name goes to IPOPT. These of IPOPT's defaults are changed:

| IPOPT's option | value | reason |
|---|---|---|
| `bound_relax_factor` | 0 | A simulator is never called outside its bounds. |
| `hessian_approximation` | `limited-memory` if a block has no `hessian` | IPOPT needs all second derivatives or none. |
| `limited_memory_max_history` | 200, or down to {history} above 1,000 variables | A long history saves simulations. |
| `nlp_scaling_method` | `user-scaling` if the model has scaling factors, or blocks in unusual units | It gets the solver's sizes. |
| `dual_inf_tol`, `compl_inf_tol` | none | They are in the model's units. |
| `print_level` | 0 | `tee=True` prints the same table as for `tunable_sqp`. 5 adds IPOPT's own. |

IPOPT's answer gets the same final test as that of `tunable_sqp`, with {slack} times `tol`. If it fails, IPOPT
runs up to three more times, with the sizes known by then and with central differences. When a limit stops
it, its point is its last iterate.

## Results

These are attributes of `results.solver` with `pyomo.environ.SolverFactory`, and of
`results.extra_info` with the factory of `pyomo.contrib.solver`.

| attribute | meaning |
|---|---|
| `reason`, `message` | The status of the table below, and its particulars with what to try next. |
| `verified` | Whether the values come from the true functions. If not, they rest on a surrogate's error bound. |
| `kkt_residual`, `constraint_violation` | What `tol` and `constr_viol_tol` limit. The residual is relative to the objective's size unless you set `tol`. |
| `iterations` | Outer iterations. |
| `simulations`, `jacobians`, `hessians` | Calls of the true functions over all blocks. Finite differences and the runs of fitted models count as simulations. |
| `cost` | All that was spent on the simulators and builders, [in true runs](ladders.md#costs). |
| `surrogate_builds`, `surrogate_calls` | Calls of the builders, and points at which a surrogate was evaluated. |
| `failures`, `restored` | Evaluations that failed, and simulations read from the checkpoint. |
| `seconds` | The time of the algorithm, without that of reading the model. |
| `warnings` | What else you should know, such as an error bound that was wrong. |
| `history` | A record for each iteration. Its `x` holds the variables in their order of declaration. |
| `summary` | All of the above, as [an object](log.md#summary-and-history) that prints as a table. |
| `runs` | A [table of the true runs](checkpoints.md#tables-of-runs) for each block's name. |

## Statuses

| `reason` | legacy `termination_condition` | in `pyomo.contrib.solver` | meaning, and what to try next |
|---|---|---|---|
{statuses}

Crossed bounds, and a violated constraint without a free variable, are `provenInfeasible` and cost
no simulation.

The legacy interface loads the best point whatever the status, and logs a warning if it is not
optimal. The interface of `pyomo.contrib.solver` raises `NoOptimalSolutionError` unless you pass
`raise_exception_on_nonoptimal_result=False`. Before it does, it loads the best point, except of an
infeasible or unbounded model. `checkpoint_failed` raises `CheckpointError` in both, after loading.
Both errors have the results as their attribute `results`.
"""


def page() -> str:
    """The text of the page."""
    options = [
        f"| `{option.name}` | `{option.default}` | {option.metadata['description']} |"
        for option in dataclasses.fields(Settings)
    ]
    statuses = [
        f"| `{status.name.lower()}` | `{TERMINATIONS[status].legacy}` "
        f"| `{TERMINATIONS[status].condition.name}` | {status.value} |"
        for status in Status
    ]
    return PAGE.format(
        options="\n".join(options),
        statuses="\n".join(statuses),
        history=LBFGS_HISTORY,
        slack=SLACK,
    )


if __name__ == "__main__":
    Path(__file__).parent.joinpath("reference", "options.md").write_text(page(), encoding="utf-8")
