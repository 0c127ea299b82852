"""One quadratic over another, by eigenvalues."""
