"""Estimates and decisions, on plain numbers and without PETSc."""
