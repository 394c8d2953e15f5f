"""The Boussinesq experiments of the paper, beside IPOPT: ``python -m benchmarks.boussinesq``."""
