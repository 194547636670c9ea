"""The parts of `attractor`: settling, forced cycles, and statistics over time."""
