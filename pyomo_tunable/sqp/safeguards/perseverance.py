"""Goes on with the inner iteration after a failed penalty check (alg:subprob:rho-check).

Later iterates often pass it, and only one that does is returned.
"""


def perseveres() -> bool:
    """Always."""
    return True
