"""Every tolerance that more than one module uses, with its meaning.

Those of the first group decide claims. Each is relative to the terms that a number was summed from, so it has no
units. Those of the second are absolute on scaled arrays, and only steer the work: a poor one costs time, not truth.
"""

# A sum this small beside its terms has cancelled: it is the rounding of about ten operations.
ROUNDING = 2e-15
# The same for a long sum, or for a value that has been through several steps.
ACCUMULATED_ROUNDING = 4e-14
# The same for an entry of the data, whose terms are no longer known. It is judged beside its neighbours, or beside 1.
DATA_ROUNDING = 1e-12

# What a linear system solved directly leaves over, as at a vertex of the simplex method.
DIRECT_SOLVE_TOL = 1e-11
# What an interior-point solver leaves over. A certificate that holds to this is exact for data that differ by as
# much, entry by entry. It is a tenth of the default gap.
CERTIFICATE_TOL = 1e-7
# A constraint as typed must hold to this for `optimal`, and to the next for `optimal_inaccurate`.
FEASIBILITY_TOL = 1e-6
REDUCED_FEASIBILITY_TOL = 1e-3
# Beside its terms, a denominator must be off zero by this many times the point's own violation.
SIDE_MARGIN = 4.0
# A scalar this near a whole number is that number.
INTEGRALITY_TOL = 1e-6

# The solvers' own tolerance: a scaled value below it may be noise.
SOLVER_NOISE = 1e-9
# The same for the point of an interior-point solver, which stays off every boundary.
INTERIOR_POINT_NOISE = 1e-6
# The error to ask of a solve whose value is only a guide, and of one whose value decides a sign.
GUIDE_ACCURACY = 1e-8
SIGN_ACCURACY = 1e-10
# A relative measure treats a scaled objective below this as being this large.
SMALL_VALUE = 1e-3
# Keeps a division or a logarithm finite.
TINY = 1e-300
