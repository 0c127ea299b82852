"""To CVXPY's cone program and back. Nothing else knows how CVXPY lays that program out."""
