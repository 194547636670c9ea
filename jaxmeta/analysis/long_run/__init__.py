"""The parts of `attractor`: one search over a return map, and statistics over time."""
