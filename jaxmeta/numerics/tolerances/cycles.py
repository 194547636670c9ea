"""Tolerances and size limits of branches of cycles."""

from jaxmeta.numerics.tolerances import precision

# The mesh

DEGREE = 8
"""Of the polynomials. For a given error a higher one needs fewer points, but larger blocks."""

SEGMENTS = 32
"""A period is condensed to this many states. Over one segment, growth costs few digits."""

CONDENSED_SIZE = 130
"""Or to more, while they make no more unknowns than this. A canard in the plane needs them."""

resolved = precision(0.33)
"""7e-6. With a last Legendre coefficient this large, states are right to about 1e-6, and the period
and the multipliers, which converge at twice the order, to about 1e-9."""

worth_adapting = precision(0.65)
"""7e-11. A mesh with smaller errors is left as it is."""

UNEVEN = 8
"""A mesh is moved once that would divide its largest error by this."""

EVEN_SHARE = 0.2
"""Of the intervals, spread evenly. Where a cycle rests by a saddle, its perturbations do not."""

MOST_REFINEMENT = 8
"""A direct call doubles its mesh until it is this many times as fine: enough for 16 loops."""

UNCHECKED = 30
"""A cycle whose error is this many times `resolved` is not reported."""

DEFECT = 100
"""Interpolation leaves a residual up to this many times its error, as on a doubled cycle."""

SUMMIT_STEPS = 3
"""From the highest node of an interval, Newton's method needs these to reach the top."""

FITTING_ROUNDS = 3
"""A mesh is fitted this many times to a cycle that is only known by its samples."""

# Logarithms

DEEP = 0.1
"""A state that cannot change sign is solved for in its logarithm below this share of its peak."""

SHALLOW = 0.3
"""Above this share it no longer is. The gap keeps it from changing back and forth."""

LEAVING = 1e-3
"""Of its size. A species with a lower peak may be about to be lost, which no logarithm reaches."""

RETURNED = 2 * LEAVING
"""Above this peak it may be in logarithms again. The gap keeps it from changing back and forth."""

lowest_trough = precision(1.0)
"""Of its peak. Outside logarithms, a lower density is not resolved relative to itself."""

FLOAT_RANGE = 0.85
"""Of the logarithm of the least float. Below this a density times a rate may underflow."""

PULL = 100
"""Totals are pinned this many times faster than at an equilibrium, to give multipliers of 0."""

# Multipliers and the ends of a branch

multiplier_rounding = precision(0.55)
"""2e-9. The corrector leaves this much error in a multiplier."""

MULTIPLIER_ERROR = 0.01
"""Of the mesh's error: a bound on that of the multipliers."""

real_multiplier = precision(0.3)
"""2e-5. Rounding can split a repeated multiplier into a complex pair, but by less than this."""

at_saddle = precision(0.55)
"""2e-9 of its top speed. A cycle that slows to this has met a saddle."""

LONGEST_PERIOD = 100
"""Times the longest at a start. By default a curve ends here."""

at_max_period = precision(0.6)
"""4e-10. A period this close to the longest allowed has reached it."""

CLEAR_OF_STIFFNESS = 30
"""Empirical: the least amplitude, over the root of the field's rounding, for dispersal of 1e7."""

DOUBTFUL = 0.1
"""A multiplier that rounding may have moved by this much, absolute and relative, is NaN."""

TOWARDS_HOPF = 0.7
"""A shrinking cycle loses at most this share of its amplitude in a step."""

MOST_HOPF_POINTS = 32
"""A traced call has room for this many starts."""

USUAL_STEPS = 16
"""A traced call has room for a map's attractor of this period, and for its doublings."""

STANDING_WAVE = 1e-9
"""The share of all other states in the guess at a Hopf point's mode, in case the first has none."""
