"""What `simulate` adds to a vector field: pulses, noise and a threshold of extinction."""
