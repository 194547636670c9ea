"""What `simulate` adds to a vector field: pulses, noise, extinction, and diffrax's solvers."""
