"""Tolerances and size limits of the search for an attractor."""

from jaxmeta.numerics.tolerances import precision

# Integration

fine_rtol = precision(0.66)
"""5e-11. Cycles are solved to this, which leaves seven digits beside a multiplier of 0.999."""

watch_rtol = precision(0.4)
"""5e-7. A transient need only keep to its basin, since Newton's method finishes."""

MOST_STEPS = 10**6
"""Of one integration. A window that needs more was far too long, and is cut."""

# Watching the trajectory

WINDOW_SAMPLES = 1025
"""An attractor's default samples and the end of its period, so that one program serves both."""

LOOPS_PER_WINDOW = 12
"""With 85 samples to a loop, cubic interpolation places a return to about 1e-6."""

MOST_PASSES = 3 * LOOPS_PER_WINDOW
"""A window with more passes through the section is too coarse to be watched."""

MOST_WINDOWS = 16
"""In one round. Sixteen loops fit even if each passes through the section ten times."""

FIRST_WINDOW = 100
"""In units of the fastest time scale."""

WINDOW_GROWTH = 4
"""While nothing swings. Fifty rounds then span thirty decades of time."""

PATIENCE = 2000
"""In loops, where the user is not asked."""

MOST_ROUNDS = 50
"""Beyond one for each fifty of the user's `patience`."""

LONGEST_SUBHARMONIC = 64
"""The most periods of a forcing, or steps of a map, that a cycle may last."""

STROBE_LEADS = (8, 256)
"""The fewest and most periods that pass unwatched, so that a long transient costs few attempts."""

least_swing = precision(0.3)
"""2e-5 of its size. A smaller oscillation is lost in the error of watching."""

DEEP_TROUGH = 1e3
"""A state that rises again by this factor is watched in its logarithm."""

SMOOTH_BEND = 0.3
"""A sample whose second difference is at most this share of its first can carry the section."""

NEAR_RETURN = 0.1
"""Of the amplitude. Newton's method starts from a return that misses by less."""

exact_return = precision(0.28)
"""4e-5 of the amplitude. Returns that differ by less are equally good, so the earliest is taken."""

BLURRED_RETURN = 0.01
"""Of the amplitude. Empirical: on a known cycle, a return this close may be an exact one."""

STROBE_AMPLITUDE = 0.06
"""Of its size. Under forcing this stands for the amplitude, which the samples do not show."""

# Shooting

SHOTS = 50
"""Just past a Hopf point, the amplitude shrinks by a third a step through five decades."""

CLEAR_MISS = 1e3
"""In errors of integration. A shot that misses by more is aimed no better by a finer one."""

TRUSTED_SHARE = 1 / 3
"""Of the amplitude: the longest step of the state. A longer one could pass an unstable cycle."""

TRUSTED_PERIOD = 0.2
"""Of the period: its longest step."""

finest_rtol = precision(1, 50)
"""1e-14. A small cycle's slow drift shows only at a tolerance that is small beside the cycle."""

collapsed = precision(0.27)
"""6e-5 of its size. A smaller cycle has shrunk on an equilibrium."""

SMALL_SPIRAL = 0.1
LINEAR_SPIRAL = 0.1
"""A loop below this share of its size holds no cycle if its multiplier agrees to this share with
its shrinkage, and to twice that with the eigenvalue at its centre. A cubic term gives 1.5 times."""

THINNEST_LOOP = 100
"""Length over width. What seems thinner is a fast mode, which moves the speed but not the state."""

NEUTRAL_ERRORS = 1e3
"""A multiplier within this many errors of integration of 1 is that of a family of cycles."""

unstable_multiplier = precision(0.66, 1e3)
"""5e-8. The error of a multiplier, by which it may lie outside the unit circle."""

closes = precision(0.45)
"""1e-7 of its size. An orbit that misses its start by more is no cycle."""

closes_by_itself = precision(0.66, 100)
"""5e-9. A trajectory that is not corrected must return to within the error of its integration."""

# Equilibria and traps

near_rest = precision(0.24)
"""2e-4 of its size. The trajectory has all but reached an equilibrium this close."""

on_saddle = precision(0.32)
"""1e-5 of its size. A trajectory this close to an unstable state may be trapped on it."""

LONGEST_ESCAPE = 1500
"""In e-foldings: twice the range of floats. What has not grown away by then is exactly zero."""

NUDGE = 1e-4
"""Of its size: the push off an unstable state."""

# Irregular motion

SAMPLES_PER_LOOP = 24
"""Of an irregular attractor: enough to interpolate its extremes to about four digits."""

LOOPS_PER_STRETCH = 2
"""A small change is scaled back this often, long before it could overflow."""

STEPS_PER_STRETCH = 16
"""The same for a map, whose steps cost so little that it also leads by this many times more."""

CONVERGING = 10
"""Neighbours that approach by this many e-foldings within the patience are still settling."""

# Measures

MOST_EXTREMA = 32
"""How many local maxima of each state are listed."""

sample_error = precision(0.3)
"""2e-5. Means from half of the samples must agree to this, which leaves the rest far better."""

ROUGHEST = 5e-3
"""The largest sixth difference, relative. Interpolated extremes are then good to 1e-5 at worst."""

REDISTRIBUTIONS = 6
"""Each resolves a spike some ten times sharper."""

WARP_SMOOTHING = 3
"""In samples. Uneven times are smoothed over this width, so that sums converge as even ones do."""

EVEN_SHARE = 0.4
"""Of the samples stay evenly spread when the rest go to where the cycle is sharp."""

OVERSAMPLING = 16
"""A cycle of many loops is measured from this many times the user's samples."""

HIDDEN_TROUGH = 100
"""A density within this factor of a user's `atol` has not been resolved."""

level = precision(0.6)
"""4e-10. A state that varies by less, relative, is constant."""

repeats = precision(0.4)
"""5e-7. A forcing repeats if it agrees to this a hundred periods later."""

near_shannon = precision(0.35)
"""3e-6. Nearer to order 1, a Hill number's series is more exact than its formula."""

STILL = 1e3
"""Times `noise`. What varies by less of its mean varies by rounding alone, and has no synchrony."""

PAST_A_SAMPLE = 1e-3
"""Of the first sample's time. A jump that falls on a sample is counted once, on its near side."""

NO_SUPPLY = 0.3
"""A power of the smallest float. A lower supply of an absent invader is no immigration."""

# Synchrony and the loss of a cycle

SYNCHRONY_SAMPLES = 3
"""Times an irregular attractor's sample lets a mode align, and ten times as long measures it."""

FEW_MODES = 16
"""So many are followed in turn sooner than a batch compiles."""

VANISHED_CYCLE = 1e-3
"""Of its first speed. A cycle this small is within a millionth of the Hopf point where it ends."""

real_multiplier = precision(0.25)
"""1e-4. The error of integration can split a repeated multiplier into a pair by this much."""

# Several starts

DENSITY_SPREAD = 1.5
"""The standard deviation of the logarithms of densities that are drawn."""

SIGNED_SPREAD = 2
"""That of other states, in units of their sizes."""

REFLECTIONS = 200
"""Empirical. Totals are restored and negative densities reflected in turn, this often."""

same_extremes = precision(0.25)
"""1e-4 of their size. Equilibria or cycles whose extremes differ by more are different."""

SAME_IRREGULAR_EXTREMES = 0.25
"""Of their size. The extremes of an irregular attractor are only those of a sample."""

same_zero = precision(0.45)
"""1e-7 of the starts' size. States that differ by less are both zero, but for rounding."""

PROBES = 16
"""So many states of one attractor are looked for on another, and most of them must be found."""

USUAL_GAP = 0.95
"""The share of an irregular attractor's later samples that must be in reach of its earlier ones."""

MOST_BASINS = 1000
"""Each attractor is kept with its samples. More than these are a continuum."""
