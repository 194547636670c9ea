"""Tolerances and size limits of equilibria and their stability."""

from jaxmeta.numerics.tolerances import precision, tiny

# Which kind of system a model becomes

FEWEST_MODAL_STATES = 150
"""Up to this many states, a threshold takes the whole Jacobian even on identical patches."""

FEWEST_SPARSE_STATES = 500
"""Up to this many states, LAPACK finds all eigenvalues sooner than ARPACK finds a few."""

FEWEST_SPARSE_ALONG_CURVE = 350
"""A direct threshold needs some 25 spectra, and no derivative, so there ARPACK pays sooner."""

MOST_MODAL_PATCHES = 2500
"""Beyond this, all the eigenvalues of movement take too long unless they have a closed form."""

LEADING_EIGENVALUES = 6
"""How many a large system gives."""

same_in_every_patch = precision(1.0, 1e4)
"""Patches are identical if they agree to the rounding of a long formula."""

FLAT_START = 0.25
"""From a start that varies more than this between patches, they may settle in different states."""

local_reaction = precision(0.6)
"""4e-10. A smaller effect of one patch on another is the rounding of dispersal."""

# Scales and conserved totals

negligible_size = precision(0.6)
"""4e-10 of the start's size. A smaller state is taken for zero, and keeps the start's scale."""

DECADES = 12
"""A state that is zero is tried at sizes up to this many powers of ten above and below 1."""

FELT = 0.1
"""Its natural size is the least that changes the eigenvalues by this fraction."""

unfelt = precision(0.4)
"""5e-7 of that size. A smaller state counts as zero."""

LOOSEST_BOUND = 1e3
"""A norm this many times the rate of a Jacobian's shortest loops comes from its units alone."""

SIZE_SWEEPS = 4
"""A size spreads through this many links from a state that has one."""

SIGN_PROBES = 6
SIGN_PROBE_SPREAD = 6
"""So many states, within this many e-foldings of the sizes, show if one could cross zero."""

conserved = precision(1.0, 1e3)
"""2e-13. Once rows and columns are of one size, a smaller singular value is rounding."""

EQUILIBRATION_SWEEPS = 4
"""Empirical: enough for the stiff reaction network of the tests, whose rates span 19 decades."""

ZEROS_MOVED_BY = 2.1379
"""Of the totals' turnover. An odd number, so that no eigenvalue of the model lies just there."""

same_weights = precision(0.65)
"""7e-11. A total that holds this well at another value has weights that ignore the parameter."""

weights_step = precision(0.36)
"""2e-6, relative. The step of a central difference, for weights that do follow it."""

ELSEWHERE = 0.61
"""Of the range: a second ordinary value, far from the first, at which the totals are tested."""

total_held = precision(0.33)
"""7e-6. A pinned root that misses its totals by more has traded them against the field."""

BLURRED_BY_DISPERSAL = 3e-5
"""The most that the rounding of dispersal may be, relative to the local rates."""

# The search

NEAR_GIVEN_START = 0.3
"""An equilibrium this close to a user's `y0` is the one that is meant, stable or not."""

AT_START = 1e-6
"""Without a `y0`, the model's own guess is only taken as it is if it is this exact."""

NEWTON_STEPS = 100
"""At a double root Newton's method gains one bit a step."""

FLOW_STEPS = 300
"""Empirical: twenty competing species need about eighty."""

NEARLY_LINEAR = 0.25
"""Of its terms. A root whose Jacobian gives the start's field this well is close to the start."""

ALL_BUT_LINEAR = 1e-3
"""The same for a stable root. Fast dispersal swells the terms, and so could hide a second basin."""

DRIFT_ALLOWED = 0.25
"""If the flow amplifies its own error beyond this, it may have changed basins, and is run again."""

FINEST_FLOW_ERROR = 1e-5
"""That places a start which is within a millionth of the edge of its basin, or about."""

MAP_STEPS = 200
MAP_SETTLED = 1e-2
"""A map that changes by less than this in a step, within so many, is close enough to a flow."""

HOMOTOPY_STEPS = 2000
"""The path crosses 45 e-folds of the pull, and each species that is lost as many again."""

INVADER = 1e-3
"""Of its scale. A species that is absent from the start, but may invade, begins at this."""

IMMIGRANT = 1e-6
"""Of its scale. A density that is zero, but that others feed, begins at this."""

trace = precision(0.45)
"""1e-7 of its scale. At an invasion threshold, Newton's method leaves this much of a species."""

on_the_verge = precision(0.6)
"""4e-10 of the typical rate. A trace of a species that grows this slowly may be real."""

absent = precision(0.8)
"""3e-13 of its scale. A smaller density is rounding in any case."""

unfed = precision(0.72)
"""5e-12 of the fastest rate. Such densities feel the rest less than this, unless fed by them."""

residual = precision(0.55)
"""2e-9. An equation holds if its residual is this small beside its own terms."""

stopped = precision(0.57)
"""1e-9 of its size. A state that moves by less while the time grows fourfold has come to rest."""

MOST_STEPS_TO_REST = 50_000
"""In one such span. A trajectory that needs more is oscillating, and will not come to rest."""

# Special points

INVASION_STEPS = 5
INVASION_REACH = 1.0
"""The loss of a species that still grows is sought in so many steps, each of at most these sizes.

A density that meets zero at a tangent is rounding well before it is lost.
"""

CONTINUUM_SLACK = 1000
"""Beside a continuum of equilibria, a singular value within so many residuals is zero on it.

The residual is taken over the scale of a continuation's step, which is some ten times the state.
"""


def beside_zero() -> float:
    """1e-103 of its size. Here a fractional power of a density has a finite curvature."""
    return tiny() ** (1 / 3)


rare = precision(0.35)
"""3e-6 of its size. At a located branch point, a smaller density may belong to the invader."""

touches_zero = precision(0.3)
"""2e-5 of the typical rate. Where a branch ends on another, its eigenvalue only gets this close."""

mixed_signs = precision(0.3)
"""2e-5. A direction with rare species going both ways by more leads only to negative densities."""

SINGULAR_START = 1e-7
"""Of the largest singular value. A start with a smaller one is itself a special point."""

exact_start = precision(0.55)
"""2e-9 of the fastest rate. A given start with a larger backward error is only a guess."""

ANY_WAY = 1e-4
"""The share of an arbitrary direction in a first step. It matters only on an upright curve."""

SOME_SHARE = 0.01
"""Two parts of a unit vector that differ by less are equal, and a smaller one is none."""

unbounded = precision(-0.5)
"""7e7 times its size. A state that has grown by this much grows without bound."""

SLOWEST_PACE = 1e-6
"""Of the typical rate. A locus counts time in no slower unit, even beside a second zero mode."""

least_frequency = precision(0.6)
"""4e-10. A smaller squared frequency is the end of a curve of Hopf points."""

unfolded = precision(0.3)
"""2e-5. A branch point whose equations need a larger unfolding does not persist."""

locus_rounding = precision(0.6)
"""4e-10. The test functions of a locus hold third derivatives and several solves."""

FADED = 0.1
"""An instability that falls to this fraction within a tight bracket ends where its species does."""

invasion_unit = precision(0.25)
"""1e-4 of the typical rate. As a boundary, an invader's growth rate is measured in this unit."""

MOST_STEPS = 1000
"""Beyond four for each of the user's `steps`. A longer search is circling on a closed curve."""

PAST_PREDICTION = 1e-3
"""Of the longest step. A search steps this far past a predicted threshold, so as to bracket it."""

past_event = precision(0.35)
"""3e-6. After a change of community, the search for a threshold starts again this much further."""

CROSSING_SLACK = 10
"""Emptying rare populations may move an eigenvalue by this many of a crossing's tolerances."""

clear_growth = precision(0.45)
"""1e-7 of the typical rate. Where a species is really lost, its growth rate is found to be less."""

first_stride = precision(0.25)
"""1e-4 of the range. This far past an imperfect bifurcation, Newton's method is regular again."""

STRIDE_GROWTH = 4
LONGEST_STRIDE = 0.04
"""A stride that falls short grows by this factor, up to this share of the range: half a step."""

MOST_STRIDES = 20
"""Beyond two legs for each state. Five strides reach the longest, so this allows four corners."""

STRIDE_REACH = 0.01
"""Of its size. A hundred times what a density changes in a first stride, unless it leaps."""

UNFOLDING_ROUNDING = 1e3
"""An unfolding parameter gathers the rounding of a bordered solve: up to this much `noise`."""

SCALE_OF_SQUARED_FREQUENCY = 10
"""Times its value. A frequency that varies smoothly then hardly shortens the steps of a locus."""

LEAST_SQUARED_FREQUENCY = 0.2
"""In the pace squared. The scale stays above this, so that a locus passes through zero."""
