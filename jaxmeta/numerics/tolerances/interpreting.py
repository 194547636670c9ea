"""When an analysis or a batch of them runs on NumPy, and when it is compiled."""

SECONDS_PER_PASS = 6e-4
"""About what Python adds to one pass through a loop of a direct call. Counting passes, and not
seconds, makes the moment at which a method is compiled the same on every run."""

LEAST_COMPILE_SECONDS = 5
"""A batch of an analysis that compiles sooner than this is always compiled."""

DERIVATIVE_COMPILE_SECONDS = 5
"""The derivatives of one answer take from 1 s to compile for an equilibrium, to 9 s for a cycle."""

BATCH_FACTOR = 3
"""A batch takes about this many times as long to compile as one point does."""

TRIAL_SHARE = 0.1
"""Of the time to compile. After this much, a batch that is on course to take longer is compiled."""

MOST_REPEATS = 2
"""A batch that is run more often will be run again, and so is worth a faster way."""

FEW_POINTS = 32
"""Direct calls at this many points end before the analysis could be traced."""

MOST_DIRECT_POINTS = 256
"""Direct calls at more points take as long as compiling."""

LARGE_MATRIX = 64
"""From this size on LAPACK takes the time, and takes a batch's matrices in turn."""

FIRST_CHUNK = 256
"""Python's own time for a chunk exceeds NumPy's work on this many points."""

CHUNK_GROWTH = 8
"""Chunks start small, so that little is lost on a batch that must be compiled after all."""

WIDEST_CHUNK = 16_384
"""A wider one gains nothing, since its arrays leave the cache."""

MOST_ENTRIES = 2**23
"""In the largest array of a chunk. Some tens as large may be alive at once."""

MOST_RESULT_BYTES = 2**27
"""Results are briefly held twice. Larger ones are left to the compiled sweep."""

WIDTH_FACTOR = 4
"""A primitive that is left to XLA is compiled for each width, so widths are powers of this."""

LARGEST_BRIEF_ARRAY = 2**15
"""Up to this size, an operation of NumPy's takes a thousandth of the time to compile it."""
