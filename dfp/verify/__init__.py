"""The checker. Solvers and algorithms propose; these functions decide, with tests that have no units."""
