"""Tolerances of continuation. Lengths are in a curve's scale, in which the whole range is 1."""

from jaxmeta.numerics.tolerances import precision

# The predictor and the corrector

CORRECTOR_STEPS = 10
"""A corrector that needs more has started too far off, and a shorter step is cheaper."""

corrected_step = precision(0.55)
"""2e-9. The corrector stops after a step this short, since the next would be rounding."""

LEAST_COSINE = 0.95
"""A tangent that has turned by more than 18 degrees in one step may be another curve's."""

LARGEST_CORRECTION = 0.2
"""Of the step. A point that is further from the prediction may be on another curve."""

DIAGRAM_ANGLE = 0.1
"""The turn of the tangent, in radians, that a step aims at. It makes a drawn curve look smooth."""

SEARCH_ANGLE = 0.25
"""The same for a curve that is not drawn: most of what `LEAST_COSINE` allows."""

STEP_FACTOR = 3
"""By this a step shrinks after a failure, and at most grows after a success."""

shortest_step = precision(0.72)
"""5e-12. Shorter steps are lost in the rounding of the point itself."""

kink_step = precision(0.72, 100)
"""A step this short is taken even if the tangent jumps, as it does at a min() or where()."""

kink_correction = precision(0.72, 1e4)
"""How far the corrector may then move, which still rules out a jump to another curve."""

tangent_step = precision(0.3)
"""2e-5, in the fine scale. Over such a step the tangent is the curve, to the square of that."""

touching_step = precision(0.4)
"""5e-7, in the fine scale. Such a step passes a test function that only touches zero."""

opening_step = precision(0.25)
"""1e-4. Far enough from a branch point that Newton's method is regular, and no further."""

OPENING_CORRECTION = 300
"""In steps. The way off a branch point is only known roughly, so the first point may lie far."""

OFF_ROUND_NUMBERS = 0.137
"""Added to the number of steps. Special points like round values, where Newton may be singular."""

ORDINARY_OFFSET = OFF_ROUND_NUMBERS / 10
"""Of the range. A parameter this far from a bound or a start is taken to be nothing special."""

MOST_TRIALS = 300
"""Without progress. Closing in from the longest step to the shortest takes about forty."""

LONGEST_STRETCH = 1.2
"""A step that would end just short of a limit is stretched to it, by up to this factor."""

FIRST_STEP = 2.3
"""Opening steps. This goes well past a start that is to be straddled, but not symmetrically."""

# Test functions

SLOPE_OFFSET = 0.01
"""Of the step. A test function's slope is its difference over this distance."""

PAST_ZERO = 2.2
"""A step goes at most this many times as far as a test function's extrapolated zero. At 2 it would
land on the zero of a parabola that touches."""

CLEAR_OF_ROUNDING = 20
"""In roundings. The slope of a smaller value says nothing about where it will vanish."""

ROUNDING_SLACK = 100
"""In roundings: that of a slope, which is a difference over `SLOPE_OFFSET` of the step."""

UNFORESEEN = 0.6
"""Of a test function's size. A step over which its tangents miss by more is too long to judge."""

STRAIGHT = 0.25
"""Within a bracket, slopes must match the chord's this closely for the secant method to work."""

boundary_rounding = precision(0.5)
"""1e-8. Next to a branch point the corrector gives a density only half its digits."""

turn_rounding = precision(0.42)
"""3e-7. The same for the parameter's share of the tangent, which comes from the last Jacobian."""

# Locating an event

BESIDE_ROOT = 0.005
"""Of a bracket. It is divided this far from its root, where Newton's method may be singular."""

OFF_CENTRE = 0.47
"""Where a bracket is divided if its root is not known: near the middle, but on no round number."""

BOUNDARY_FIRST = 0.01
"""Of a bracket. A density that vanishes this close to an eigenvalue is the sharper guide."""

bracket_length = precision(0.19)
"""1e-3, in the fine scale. In a bracket this short, events that are apart cross apart."""

bracket_bend = precision(0.36)
"""2e-6, in the fine scale. The cubic through a bracket's ends errs by about the square of this."""

shortest_bracket = precision(0.72, 2e3)
"""1e-8. A bracket this short is accepted whatever its shape, as at a kink or a jump."""

located = precision(0.95)
"""1e-15. The secant method ends with a step this short, which the parameter barely resolves."""

SECANT_STEPS = 8
"""In a straight bracket the secant method needs about three."""

vanishes = precision(0.25)
"""1e-4 of its change over the bracket. Rounding splits a repeated eigenvalue by less than this."""

TURN_VANISHES = 0.1
"""The same for the tangent, since the cubic's direction is less accurate than its place."""

GENUINE = 0.01
"""Of its change over the bracket. A test function that ends further from zero has jumped."""

LEVEL = 0.2
"""Of its change over the shortest bracket. A test function that changes by less over the same
distance on each side is bisected, and has jumped if a larger gap stays. A square root, as where
eigenvalues collide, changes by 0.4."""

corner = precision(0.38, 100)
"""1e-4 radians. A smooth curve turns by less in the shortest bracket, rounding included."""

# Limits and the table of curves

at_limit = precision(0.66)
"""5e-11. A point this close to a limit is on it."""

near_limit = precision(0.4)
"""5e-7. A limit is often special, like a rate of zero, so to stall this close is to end."""

same_event = precision(0.45)
"""1e-7. Special points this close are one, met from two curves."""

same_start = precision(0.25, 2)
"""Two opening steps. A curve that comes this close to a start has arrived there."""

ON_CURVE = 0.1
"""Of a step. The chord between two points is at most this far from their curve."""

CLOSING_IN = 0.85
"""A curve that heads for a start covers this much of the gap in a step, and so never passes it."""

POINTS_PER_SPECIAL = 32
"""A table has room for one special point for this many ordinary ones."""

FEWEST_SPECIALS = 8
"""Even the smallest table has room for these, which one branch of a simple model can have."""

LOGARITHMIC_RANGE = 20
"""Bounds further apart than this factor are crossed in the logarithm."""

FINEST_PARAMETER = 1e-3
"""Of its scale. Special points are found relative to the parameter's own size, down to this."""

# Kinks in a result

KINK_STEP = 1e-4
"""Relative. Over this and a tenth of it, both a curve's bend and a solver's error are slight."""

LEAST_KINK = 1e-3
"""Slopes on two sides that differ by less than this share of the result's own are one slope."""
