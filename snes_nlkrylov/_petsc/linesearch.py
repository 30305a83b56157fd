"""The SNES's line search, of which petsc4py binds little."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_void_p

from petsc4py import PETSc

from .calls import (
    Real,
    call,
    get,
    library,
)
from .snes import Reason, lenient, set_reason


class PetscLineSearch:
    """The SNES's line search object."""

    #: PETSc's `bt` under another name, which tells "nobody chose" from "the user chose bt".
    UNCHOSEN = b"nlkrylov"

    def __init__(self, snes: PETSc.SNES) -> None:
        self._snes = snes
        self._handle = c_void_p(get("SNESGetLineSearch", c_void_p, snes))

    def _type(self) -> bytes | None:
        return get("SNESLineSearchGetType", c_char_p, self._handle)

    def _alpha(self) -> float:
        return get("SNESLineSearchBTGetAlpha", Real, self._handle)

    def mark_if_unchosen(self) -> None:
        """A VI type that was set before leaves `bt` behind, with a mark of its own."""
        is_left_over = self._type() == b"bt" and self._alpha() == 0
        if self._type() is None or is_left_over:
            call("SNESLineSearchRegister", self.UNCHOSEN, library.SNESLineSearchCreate_BT)
            call("SNESLineSearchSetType", self._handle, self.UNCHOSEN)

    @contextmanager
    def within_bounds(self) -> Iterator[None]:
        """Search as vinewtonrsls does: projected, and by the reduced norm."""
        names = "ProjectOntoBounds", "ComputeInactiveSetFnorm", "ComputeInactiveSetFtY"
        functions = [getattr(library, f"SNESVI{name}", None) for name in names]
        call("SNESLineSearchSetVIFunctions", self._handle, *functions)
        try:
            yield
        finally:
            call("SNESLineSearchSetVIFunctions", self._handle, None, None, None)

    def is_customised(self) -> bool:
        checks = [c_void_p(), c_void_p()]
        call("SNESLineSearchGetPreCheck", self._handle, byref(checks[0]), None)
        call("SNESLineSearchGetPostCheck", self._handle, byref(checks[1]), None)
        damping = get("SNESLineSearchGetDamping", Real, self._handle)
        return any(checks) or damping != 1 or self._type() not in (None, self.UNCHOSEN)

    def needs_jacobian(self) -> bool:
        return self._type() in (self.UNCHOSEN, b"bt", b"nleqerr", b"ncglinear")

    def apply(self, x: PETSc.Vec, f: PETSc.Vec, norm: float, step: PETSc.Vec) -> float | None:
        """Move x along -step and update f. Returns the step length, or None on failure."""
        with lenient(self._snes):
            call("SNESLineSearchApply", self._handle, x, f, byref(Real(norm)), step)
        # A search may end the solve when it fails, but the iteration has other steps to try.
        gave_up = self._snes.getConvergedReason() < 0
        set_reason(self._snes, Reason.CONVERGED_ITERATING)
        if gave_up or get("SNESLineSearchGetReason", c_int, self._handle):
            return None
        return get("SNESLineSearchGetLambda", Real, self._handle)
