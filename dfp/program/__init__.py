"""Problems as plain arrays. Nothing here knows a CVXPY expression or a solver."""
