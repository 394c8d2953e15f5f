"""The only code that imports Pyomo: blocks, the model as arrays, the solvers and their results."""
