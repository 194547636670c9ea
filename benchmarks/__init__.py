"""Speed against peers, on one core and at matched error: `python -m benchmarks`."""
