"""The application's residual, Jacobian, preconditioner, bounds and scale.

`problem.py` puts them together for the loops in Python.
"""
