"""Tolerances and size limits of the methods for large networks. SciPy runs these in float64."""

# Sparse factors

PIVOTING = 1e-3
"""A diagonal entry that is this share of its column's largest is the pivot, which spares fill."""

FULL_ROW_WEIGHT = 1e-7
"""Far below `PIVOTING`, so that a full row is chosen last and causes no fill."""

SINGULAR_NUDGE = 1e-14
"""Added to the diagonal where a pivot is exactly zero. Rows sum to 1, so it is mere rounding."""

WIDEST_THIN = 1500
"""A network with no more loops or no wider a front than this has factors with little fill."""

FEWEST_ARROW_STATES = 40
"""With fewer, dense factors are as quick as those by blocks."""

MOST_ARROW_STATES = 2000
"""The blocks are found from a dense Jacobian, which takes too long with more."""

LARGEST_ARROW_BLOCK = 10
"""A block's elimination is written out, so the program grows with its size."""

# The rightmost eigenvalues

SURVEY_BASIS = 50
"""Arnoldi vectors. Empirical, on rings and lattices of unequal patches."""

SURVEY_STEPS = 5
"""Time steps between two Arnoldi vectors, in which the fast modes die away."""

SURVEY_STEP = 0.5
"""A time step, times the pace. The Padé approximation's error grows as its fourth power."""

SURVEY_MARGIN = 4e-3
"""Of the pace. The survey may be this far wrong, so any mode within it of the leaders is sought."""

ARNOLDI_BREAKDOWN = 1e-12
"""A new vector that is this short is rounding: the basis already spans an invariant subspace."""

MOST_SHIFTS = 30
"""If so many searches leave a candidate unseen, the eigenvalues count as not found."""

SPARE_EIGENVALUES = 4
"""A shift seeks this many more than are wanted, so that its disc covers their neighbours too."""

SHIFT_BASIS = 40
"""ARPACK's vectors at one shift."""

SHIFT_RESTARTS = 10
"""A shift that needs more is too far from a cluster, and moving it is quicker."""

MOST_SHIFT_MOVES = 6
"""Each move is `SHIFT_APPROACH` of the way, so this many close in by ten digits."""

SHIFT_APPROACH = 0.98
"""Of the way to the nearest eigenvalue. The rest exceeds the error of `ROUGH_EIGENVALUE`."""

ROUGH_EIGENVALUE = 1e-3
"""The accuracy that is enough to aim a shift."""

EXACT_EIGENVALUE = 1e-13
"""Eigenvalues are differenced along a curve, so they need nearly all digits."""

SAME_EIGENVALUE = 1e-9
"""Of the pace. Two shifts that find values this close have found one."""

MOST_RESTARTS = 2000
"""With no shift, ARPACK's restarts grow with the side of a lattice, whose eigenvalues cluster."""

EIGENVECTOR_SHIFT = 1e-10
"""Of the pace. This keeps the shifted matrix regular, and gains up to ten digits a step."""

EIGENVECTOR_STEPS = 4
"""Enough for a neighbouring eigenvalue that is only ten thousand shifts away."""

SLOWEST_PACE = 1e-9
"""Of the system's rate. The survey's time step is finite even where no patch changes."""

# The Perron root

LARGEST_DENSE_PERRON = 200
"""Up to this size LAPACK is quick, and needs no callback."""

ONE_WAY_WEIGHT = 1e-4
"""A link with no opposite says nothing of the units, but still ties its ends together."""

LEAST_BALANCING = 1e-6
"""Units that lower the links' sum by a smaller share are no help, and only add rounding."""

SMALL_COMPONENT = 24
"""Components of up to this many nodes go to LAPACK in batches."""

TIED_RADII = 1.5e-8
"""Radii closer than the square root of the precision cannot be told from a defective pair."""

PERRON_ERROR = 1e-13
"""The relative error that each iteration aims at: some hundreds of rounding units."""

BOUNDING_STEPS = 50
"""Steps of the power method that sharpen the components' bounds: empirical, on random rasters."""

POWERS_A_ROUND = 10
"""Steps of the power method between two tests of its progress."""

LEAST_GAIN_A_ROUND = 3
"""If a round shrinks the change by a smaller factor, ARPACK will be quicker."""

FEWEST_FOR_ARPACK = 100
"""With fewer nodes, factors cost nothing, and inverse iteration is the surer method."""

THIN_RESTARTS = 20
"""ARPACK soon gives way to inverse iteration on a network whose factors have little fill."""

WORST_CONDITION = 1e3
"""Where left and right vectors overlap less, a small residual says nothing of the eigenvalue."""

ARPACK_UNDERSHOOT = 1e-9
"""Only the wanted eigenvector is of one sign. Its error may pass zero by this much of its peak."""

MULTIGRID_UNDERSHOOT = 1e-7
"""The same for multigrid, which stops at a larger residual."""

WIDEST_UNITS = 12
"""A change of units magnifies an eigenvector's error by up to e to the span of their logarithms."""

ASYMMETRY = 1e-10
"""Rounding adds up along the paths on which the units are found."""

NODA_STEPS = 300
"""A backstop. Bisection alone would reach the last digit in a fifth as many."""

NODA_SOLVES = 8
"""Solves with one shift, since they cost far less than its factors."""

NODA_MARGIN = 100 * PERRON_ERROR
"""A shift stays this far above its estimate of the radius, so that the matrix is regular."""

LOOSEST_BOUND = 1e3
"""The upper bound may exceed the root by this many of its errors: rows of no weight set it."""

WIDEST_VECTOR = 1e-150
"""Of its peak. The product of two entries must not underflow."""

TIE_MARGIN = 1000 * PERRON_ERROR
"""A shift this far above tied radii is above each of them, and favours none."""

TIE_SOLVES = 5
"""Each gains the ratio of `TIE_MARGIN` to the gap to the next radius, a hundredth at worst."""

SPREAD_RESIDUAL = 1e-12
"""GMRES's, for the eigenvector downstream of the leading component. Rounding stalls it below."""

SPREAD_BASIS = 60
"""GMRES's vectors. A network that is not thin is crossed in fewer steps."""

SPREAD_RESTARTS = 100
"""Beyond these, the eigenvector counts as not found."""

WORTH_KEEPING = 50_000
"""With fewer nodes, a root is soon found again."""

# Multigrid

FEWEST_FOR_MULTIGRID = 5000
"""Below this many nodes, the other methods are as quick."""

FEWEST_ENTRIES_A_NODE = 2.1
"""A tree has two entries a node, and factors with no fill."""

SHORTEST_CROSSING = 30
"""A network that is crossed in fewer steps has long links, which fill the coarse grids."""

MULTIGRID_RESIDUAL = 1e-12
"""Relative to the radius. Rounding stalls LOBPCG at about a hundredth of it."""

MULTIGRID_ITERATIONS = 600
"""Random habitat takes up to 150 iterations, and smooth habitat 10 to 40."""

MULTIGRID_MARGIN = 1e-9
"""The shift stays this far above the radius, so that the coarsest grid is never singular."""

COARSEST_GRID = 500
"""Nodes. Factors of so few cost less than another level would."""

# Landscapes whose eigenvalues have a closed form

SAME_WEIGHT = 1e-13
"""Weights of links that differ by no more are one weight, summed in another order."""

SYMMETRIC_WEIGHTS = 1e-14
"""Of the largest. A symmetric eigensolver reads one triangle, so only rounding may differ."""

SYMMETRIC_DISTANCES = 1e-9
"""A table of distances that was computed in both directions agrees to this."""
