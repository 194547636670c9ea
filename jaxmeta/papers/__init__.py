"""One module for each paper: its computations and figures, made with the public interface."""
