"""A study file turned into calls."""
