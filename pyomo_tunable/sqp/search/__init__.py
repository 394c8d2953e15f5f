"""The step length: the merit function and the line search."""
