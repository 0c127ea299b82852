"""To CVXPY's cone program and back. The only user of CVXPY's non-public machinery."""
