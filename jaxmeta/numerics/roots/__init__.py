"""Roots of nonlinear equations, by optimistix solvers that a loop of ours steps."""
