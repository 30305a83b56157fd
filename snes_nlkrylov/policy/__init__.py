"""Decisions only: numbers in, a plan out. Nothing here touches PETSc or a vector."""
