"""The checker. Solvers and methods propose; this package makes every bound, and `verdict.py` every status."""
