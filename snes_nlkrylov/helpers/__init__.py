"""Conveniences for writing a residual. The solver does not use them."""
