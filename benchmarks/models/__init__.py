"""Models that others wrote, solved by both solvers. See docs/benchmarks/models.md."""
