"""Tolerances of linear solves and of the root finders."""

from jaxmeta.numerics.tolerances import precision

# Linear algebra

suspect_pivot = precision(0.45)
"""1e-7. Two pivots of this size can hide a singular matrix, so the SVD is asked."""

inverse_iteration_shift = precision(0.65)
"""7e-11 of the norm. This keeps the shifted matrix regular, and gains ten digits a step."""

INVERSE_ITERATIONS = 5
"""Enough in float32 too, and for a neighbouring eigenvalue only a thousand shifts away."""

LARGEST_DRIFT = 0.05
"""An eigenvector that moves further in a solve is between distinct eigenvalues, not a split one."""

WIDEST_BAND = 20
"""Diagonals on each side. Up to this, band factors beat SuperLU's even where those have no fill."""

# Newton's method

converged_step = precision(0.6)
"""4e-10. After a relative step this short, quadratic convergence has reached the rounding."""

least_size = precision(0.25)
"""1e-4 of its scale is the least size by which an unknown's step is measured, since it may be 0."""

ROUNDED_RESIDUAL = 8
"""A residual within this many roundings of its terms cannot be improved."""

SOLVED_RESIDUAL = 1e3
"""A linear solve that leaves more roundings than this has met a singular, inconsistent system."""

trusted_step = precision(0.25)
"""1e-4. A longer step from a residual that is all rounding comes from a near singular matrix."""

OVERSHOOT = 2
"""A step this many times longer than the one before shows that the one before went too far."""

# Pseudo-transient continuation

FLOW_ERROR = 0.1
"""The relative error of a step. It need only keep to the basin, since Newton's method finishes."""

FLOW_FLOOR = 0.01
"""Of its scale. The error of a smaller unknown is measured against this."""

SECOND_ORDER_STEPS = 25
"""Empirical. With more, a loose run follows a limit cycle round and round before it leaves it."""

FRESH_SHARE = 0.1
"""Of an arbitrary change joins the tangent at each step, since errors arise in every direction."""

TRIAL_STEP = 10
"""Of the present step. It outlasts any real mode that could have doubled the tangent."""

counted_density = precision(0.3)
"""2e-5 of its scale. A change in the logarithm of a smaller density does not count as yet."""

GROWING = 0.01
"""A density whose logarithm rises by more in a step is still invading, however rare it is."""

lost_density = precision(0.75)
"""2e-12 of its scale. Below this a density's growth is rounding."""

still = precision(0.4)
"""5e-7. A relative step this short leaves Newton's method close enough."""

NEWTONIAN = 50
"""Once a step is this many times what a second solve would add, it is Newton's own step."""

SETTLED_STEPS = 3
"""So many steps in a row must be Newton's, since one can be by chance."""

FLOW_SAFETY = 0.9
"""The next step is this share of the one that the error allows, so that it is seldom rejected."""

FLOW_STEP_CHANGE = 0.5, 5
"""The least and greatest factors of the step after one that is accepted."""

FLOW_RETREAT = 0.3
"""The factor after a rejected step, whose error may be no guide."""

FLOW_SLACK = 2
"""A step whose error is up to this many times the aim is kept, since the aim is itself rough."""

# Homotopy

HOMOTOPY_START = 100
"""The pull starts this many times faster than the model, so that the start all but solves it."""

homotopy_end = precision(1.25)
"""The pull ends at this fraction of its start, which is below the rounding of slow rates."""

homotopy_floor = precision(0.5)
"""1e-8 of its scale. A density is followed in its logarithm down to this."""

shortest_homotopy_step = precision(0.5)
"""1e-8. The path is smooth for almost every start, so a shorter step means that it is lost."""

LONGEST_HOMOTOPY_STEP = 0.5
"""A longer step could take a density through zero."""

HOMOTOPY_GROWTH = 1.5
"""The factor of the step after one that is accepted. More would often be rejected in turn."""

HOMOTOPY_UNDERSHOOT = 1e-3
"""Of the scale's floor. A density that is further below zero has left the path."""
