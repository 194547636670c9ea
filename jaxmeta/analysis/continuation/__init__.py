"""Bifurcation diagrams: equilibria and cycles in one parameter, and special points in two."""
