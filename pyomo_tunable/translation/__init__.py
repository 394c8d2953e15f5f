"""From a Pyomo model to a ``Problem``, and from a result back into the model."""
