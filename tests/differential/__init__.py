"""Seeded comparisons with SciPy. `python -m tests.differential` runs them all."""
