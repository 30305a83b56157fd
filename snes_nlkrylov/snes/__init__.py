"""Faces PETSc: the hooks of a Python SNES, its settings, and what it reports."""
