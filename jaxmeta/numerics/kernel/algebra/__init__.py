"""Linear algebra for one small matrix, after Golub & Van Loan (2013), Matrix Computations.

These functions generate code. `for i in count(...)` and `with when(...)` become the loops and
branches of the kernel, and a `Cell` is a variable that they change.
"""
