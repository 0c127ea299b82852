"""Lagrangian decomposition of a sum over many small blocks, and of one ratio of such sums."""
