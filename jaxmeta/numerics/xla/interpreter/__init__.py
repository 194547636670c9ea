"""A traced program run on NumPy for many points at once, with nothing to compile.

Every array has one more axis than the program knows of, the last, with a lane for each point. It
has length 1 where all points agree. Unlike under `vmap`, a point takes only its own branches, and
leaves a loop as soon as it is done.
"""
