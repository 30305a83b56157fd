"""Two controls of a SNES that petsc4py lacks."""

from __future__ import annotations

from ctypes import byref, c_void_p

from petsc4py import PETSc

from .calls import Int, Real, call, get


def use_fixed_steps(snes: PETSc.SNES, length: float) -> None:
    """Take this part of each Newton step, with no search."""
    search = c_void_p(get("SNESGetLineSearch", c_void_p, snes))
    call("SNESLineSearchSetType", search, b"basic")
    call("SNESLineSearchSetDamping", search, Real(length))


def keeps_history(snes: PETSc.SNES) -> bool:
    norms = c_void_p()
    call("SNESGetConvergenceHistory", snes, byref(norms), None, byref(Int()))
    return bool(norms)
