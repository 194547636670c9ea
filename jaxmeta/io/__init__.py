"""Users' files into arrays, and results into files."""
