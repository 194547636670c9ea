"""Time stepping and fitting."""

import jax

from jaxmeta.numerics.tolerances import epsilon, precision, tiny

# Defaults


def default_rtol() -> float:
    """About the square root of the rounding unit, as a round number."""
    return 1e-8 if jax.config.jax_enable_x64 else 1e-4


def default_atol() -> float:
    """The least number whose rounding errors are still floats: 1e-292. No atol is smaller."""
    return tiny() / epsilon()


def coarse_atol(nonnegative: bool) -> float:
    """The most that the default is raised to, where relative accuracy cannot be had."""
    if not jax.config.jax_enable_x64:
        return 1e-7
    return 1e-14 if nonnegative else 1e-11


# Deep troughs


def least_state() -> float:
    """Below every atol, and far enough above underflow for a slow rate times it to be a float."""
    return default_atol() / 1e3


def least_return() -> float:
    """What has underflowed matters again once it is halfway back: 1e-154."""
    return tiny() ** 0.5


newborn_share = precision(2)
"""A state that starts a step below this share of its end was fed. No growth is that fast."""

LEAST_DOUBT = 1e-3
"""A step's relative error counts as doubt from here on."""

LOST_DOUBT = 0.1
"""A state with this much relative error has lost its digits."""

HOPELESS_DOUBT = 1000
"""Each step that is refused for damping a lost state adds 1. Real growth is back within this."""

RETURN = 1e3
"""In units of atol, where a lost state is back. An explicit step's instability stays below it."""

FED_SHARE = 1e-3
"""A state that owes more than this share of its rise to others does not rise by itself."""

CLEAR_CROSSING = 1e-3
"""A change of sign is real if its error is below this share of the state. From then on, the state
is resolved down to this share of its size there."""

LIMITING_SHARE = 0.03
"""An error above this share of its tolerance keeps the next step from growing much."""

NOISY = 10
"""A change of less than this many times its own error is rounding."""

STRAIN = 30
"""This many steps in a row without gain are no accident, such as a turning point."""

RELAXATION = 100
"""A tolerance that is raised becomes this many times the error, which then limits nothing."""


# Step-size control

SAFETY = 0.7
"""A step aims at this share of the length that would just pass. It is lower than the customary 0.9,
since avoiding rejections costs fewer attempts at a given error on the ensembles."""

RIPPLE_SHARE = 1e-4
"""The highest term of an explicit curve adds 0.008 of itself, which may be 80 times the tolerance.

A step too long for a fast mode that has died away ends well, but makes that term vast.
"""

MOST_SHRINKING = 0.2
MOST_GROWTH = 5.0
"""The bounds on the ratio of one step to the last (Hairer, Norsett & Wanner 1993, II.4)."""

FIRST_STEP = 1e-3
"""The first step's share of the whole span, or of the time in which the state would double."""

shortest_step = precision(2)
"""As a share of the span. Near t = 0 the spacing of floats sets no limit of its own."""

step_resolution = precision(1, 2)
"""A step below this share of the time itself does not advance it."""

SHORT_STEP = 16
"""In units of that resolution, the shortest step that is proposed on purpose."""

time_margin = precision(1, 8)
"""Times within this share of each other are the same: a stop takes a few roundings to compute."""

OVERRUN = 1e-5
"""The share of the span by which a run with kicks goes on, to show the state after the last."""

STEPS_PER_PERIOD = 4
"""The fewest in a period of a forcing, so that none passes over a season."""

RMS_STATES = 500
"""An error is averaged over at most this many states, or a few patches' would hide in the rest."""

# Switching between the methods

STABLE_REACH = 6.1
"""How far along the negative axis DOP853 is stable, in units of 1 / step."""

STIFF_REACH = STABLE_REACH / 3.5
"""A step this near to that boundary counts as limited by stability. Empirical: the food webs."""

SHORTEST_EXPLICIT = 1024
"""In units of the time's resolution. Implicit steps get their turn before a run stalls."""

TRIAL_STEPS = 10
"""The implicit steps that a trial is given to grow past the explicit ones."""

RIVAL_GROWTH = 1.0005
"""Stiffness may pass, so the last explicit step is taken to grow by this at each implicit one.

It doubles in 1,400 steps. Much faster, and implicit steps that win by a little are given up.
"""

CLEAR_WIN = 2
"""Implicit steps that gain this factor over their cost undo the memory of failed trials."""


def implicit_cost(states: int, coloured: bool) -> float:
    """About how many explicit steps take as long as an implicit one. Measured."""
    if coloured and states < FEWEST_COLOURED_DIRECTLY:
        return 1.2 + states / 50
    return 50.0 if states > LARGEST_FACTORISED else max(0.5 + states / 6, 1)


# The stage equations

LARGEST_INVERTED = 6
"""Up to this size, the inverse by plain elimination is quicker than pivoted factors."""

LARGEST_FACTORISED = 500
"""Beyond this size the Jacobian is only applied, never formed."""

COLOURED_STATES = range(9, LARGEST_FACTORISED + 1)
"""The sizes at which a Jacobian costs more than its factors, unless it is coloured."""

FEWEST_COLOURED_DIRECTLY = 101
"""Below this size, finding the colours takes longer than they save in one direct call."""

COLOUR_COUNTS = 12
"""The number of colours is rounded up to one of this many, up to the number of states."""

krylov_residual = precision(0.62)
"""What BiCGSTAB aims at: well below the default rtol."""

krylov_accepted = precision(0.5)
"""Its true residual drifts from the one that it updates. Beyond this, the step is rejected."""

krylov_smallest_unit = precision(0.25)
"""Unknowns are scaled to their sizes down to this share of the largest, to keep the condition."""

KRYLOV_ITERATIONS = 300
"""Past this many, a shorter step is cheaper."""

# Events

CROSSING_SAMPLES = 8
"""The pieces of a step in which a crossing of the floor is sought: one more than its degree."""

crossing_overshoot = precision(1, 1e3)
"""A state may pass the floor by rtol, but by no less than the dense output's rounding."""

LONGEST_SCANNED_SCHEDULE = 32
"""Up to this many times are all compared, which is quicker than bisection."""

VALIDITY_SAMPLES = 128
VALIDITY_OUTPUTS = 256
"""A forced model is checked at this many uneven times, and at up to this many output times."""

# Programs and batches

FEW_STATES = 20
"""Up to this many states, the shortest program is also the fastest."""

LONGEST_WRITTEN_SUM = 32
"""Up to this length, a sum is written out so that it fuses with what surrounds it."""

LARGEST_FUSED_PRODUCT = 256
"""A matrix product of up to this many entries is quicker written out than called."""

MOST_WRITTEN_PRODUCTS = 10_000
"""In explicit steps, so is one of up to this many multiplications. Empirical: the food webs."""

VECTOR_WIDTH = 4
"""The doubles in a vector of AVX2. What is left over of a row is computed one entry at a time."""

MOST_COLUMNS = 32
LARGEST_WITH_COLUMNS = 10
"""For up to this many inputs and states, the whole Jacobian is cheaper than an adjoint."""

SLICE_SECONDS = 0.25
"""A direct call returns to Python about this often, to show progress and to heed Ctrl-C."""

FIRST_SLICE = 2**14
"""Its first slice takes this many attempts, divided by the number of states."""

SLICE_GROWTH = 8
"""A slice is at most this many times the last, since steps may become dearer."""

RARE = 0.2
"""A power of the smallest float. A growth rate at this density is its limit at zero, and products
of a few such densities do not underflow."""

BESIDE_ZERO = 0.25
"""A power of the smallest float, at which the slope of a power at zero is taken. It is finite."""

NO_FLOOR = 0.25
"""A power of the largest float. No state falls so far below zero, and its square is finite."""

# Noise

CELLS_PER_TIME_SCALE = 10
"""By default the noise acts this often in the fastest time scale, and 100 times in a run."""

CELL_SLACK = 1e-5
"""A gap that is a whole number of cells to within this share gets no further cell."""

RARE_SHARE = 1e-3
RARE_DENSITY = 1e-9
"""For its time scale, what is absent is taken to be this share of the most, or this if all is."""

POWER_ITERATIONS = 24
POWER_WARM_UP = 4
"""These give the fastest rate well within the factor of 2 to which a cell is rounded."""

QUADRATIC_UP_TO = 1.5
"""The variance over the squared mean at which Andersen (2008) changes his rule."""

correlation_slack = precision(0.5)
"""A correlation matrix that was computed is symmetric, with a unit diagonal, only this nearly."""

MOST_REPLICATE_VALUES = 2**22
MOST_REPLICATES = 256
"""The most outputs and replicates in one batch. A direct call heeds Ctrl-C between batches."""

LEAST_PRESENT = 0.4
"""A power of the smallest float. A lower density gets no noise: its square is near underflow."""

# Fitting

fit_rtol = precision(0.5)
"""That of the whole trajectories, from which the estimates and their errors come."""

shooting_rtol = precision(0.33)
"""That of multiple shooting, which only has to find the right valley."""

FIT_NOISE = 100
"""In units of rtol, what the solver's error could account for in a misfit or an unknown."""

COST_MARGIN = 100
"""A descent's cost must settle this much more closely than its unknowns, being flat in them."""

HIDDEN_BELOW = 30
"""In units of rtol, the share of the largest singular value below which a direction is unknown."""

HIDDEN_SHARE = 0.01
"""An unknown with this much of its length in such directions is not determined."""

FIT_STEPS = 5000
FIT_STEPS_PER_STOP = 100
"""The attempts for a stretch, and for each of its times and pulses. A wild guess ends there."""

EXPLICIT_SHARE = 5
"""A stretch that takes more than one in this many of those attempts is taken to be stiff."""

FAILURE_COST = 1e4
"""What a prediction that failed costs, in standard deviations."""

DESCENT_STEPS = 60
"""The most evaluations in one descent. A slow one goes on with the next weights."""

TENSIONS = (1.0, 6.0, 40.0)
"""How hard the ends of stretches are pulled together, in turn. Empirical: examples/coverage.py."""

RESTART_SPREAD = 0.6
"""The standard deviation of a restart, in logarithms: most are within a factor of 2."""

SAME_OUTCOME = 0.02
"""Restarts that end this near to each other, in logarithms, are in one valley."""

SMALLEST_GUESS = 1e-3
"""No state starts below this share of its typical size, from where it could not be moved."""

SMALLEST_SPREAD = 0.01
"""A column that hardly varies is weighted as if it varied by this share."""

REWEIGHTINGS = 12
SETTLED_DEVIANCE = 1e-4
"""Columns are weighted anew this often at most, or until the deviance gains less than this."""

FINISHED_DEVIANCE = 0.05
"""A fit is ok if less than this is still to be had, where 3.84 would be significant."""

FLAT_CURVATURE = 10
"""Along directions much flatter than this, what a linear model promises is never had."""

VAGUE_ERROR = 2.0
"""A standard error above this, in logarithms, leaves even the order of magnitude open."""

PROFILE_STRIDE = 10.0
PROFILE_STRIDES = 30
PROFILE_HALVINGS = 12
"""A profile lets the deviance rise this far before it fits again, this often for one value. It
halves a move this often to stay within that."""

PROFILE_REACHED = 1e-6
"""A whole move ends this near to its value, and a halved one does not."""
