"""Equilibria: the search for one, their curves, and the equations of their special points."""
