"""Periodic orbits by orthogonal collocation (Doedel, Keller & Kernevez 1991).

A period is divided into intervals, on each of which the orbit is a polynomial that satisfies the
equations at the Radau points. Unlike Gauss's, those damp stiff modes, so that fast dispersal adds
no false multiplier near 1. The last point of an interval is its end.
"""
