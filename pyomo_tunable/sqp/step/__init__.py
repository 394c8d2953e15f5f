"""The search direction: the subproblem, its active set, its solvers and its Hessian."""
