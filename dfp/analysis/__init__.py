"""The discipline, on CVXPY expressions: rewrites, signs, curvature, and the messages that say what is wrong."""
