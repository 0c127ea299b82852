"""The discipline, on CVXPY expressions: rewrite spellings, find the quotients, and word what is wrong."""
