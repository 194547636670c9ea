"""Whole curves of n equations in n + 1 unknowns, with the points where indicators change sign."""
