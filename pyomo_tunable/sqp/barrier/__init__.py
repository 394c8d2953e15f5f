"""A barrier method for what is cheap to evaluate: a model's algebra, and sparse subproblems.

It follows Wächter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", whose symbols the comments use.
"""
