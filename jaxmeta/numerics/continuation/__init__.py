"""Pseudo-arclength continuation of n equations in n + 1 unknowns (Keller 1977).

Lengths and angles are measured after dividing the unknowns by a `scale`.
"""
