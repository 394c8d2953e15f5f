"""The two solvers in both of Pyomo's interfaces, and their comparison."""
