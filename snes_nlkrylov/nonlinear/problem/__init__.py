"""Faces the application: its residual, its Jacobian and preconditioner, and its hooks."""
