"""How much sooner a solve returns with workers."""
