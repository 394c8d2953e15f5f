"""Design problems on simulators that others wrote: ``python -m benchmarks.simulators``."""
