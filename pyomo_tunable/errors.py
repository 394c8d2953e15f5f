"""The exceptions that cross the boundary between users' code and the solver."""


class EvaluationError(Exception):
    """Raised by a callback to say "no result at this point". The solver backs off and goes on."""


class CheckpointError(Exception):
    """A checkpoint cannot be read or written. The message names the file and the cause."""
