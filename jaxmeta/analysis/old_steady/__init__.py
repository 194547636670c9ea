"""The parts of `equilibrium`, `threshold` and continuation: steady equations and their search."""
