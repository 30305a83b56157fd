"""The SNES's line search, of which petsc4py binds little."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_void_p

from petsc4py import PETSc

from .calls import Real, call, get, getter, library

_line_search = getter("SNESGetLineSearch", c_void_p)
_type = getter("SNESLineSearchGetType", c_char_p)
_pre_check = getter("SNESLineSearchGetPreCheck", c_void_p, 1, 3)
_post_check = getter("SNESLineSearchGetPostCheck", c_void_p, 1, 3)
_damping = getter("SNESLineSearchGetDamping", Real)
_reason = getter("SNESLineSearchGetReason", c_int)
_length = getter("SNESLineSearchGetLambda", Real)


class PetscLineSearch:
    """The SNES's line search object."""

    #: PETSc's `bt` under another name, which tells "nobody chose" from "the user chose bt".
    UNCHOSEN = b"nlkrylov"

    def __init__(self, snes: PETSc.SNES) -> None:
        self._address = _line_search(snes.handle)
        self._handle = c_void_p(self._address)

    def _type(self) -> bytes | None:
        return _type(self._address)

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

    def is_chosen(self) -> bool:
        return self._type() not in (None, self.UNCHOSEN)

    def takes_full_steps(self) -> bool:
        return self._type() in (b"basic", b"none")

    def edits_steps(self) -> bool:
        """Whether even a step that needs no search must pass through it."""
        at = self._address
        return bool(_pre_check(at) or _post_check(at)) or _damping(at) != 1

    def apply(self, x: PETSc.Vec, f: PETSc.Vec, norm: float, step: PETSc.Vec) -> float | None:
        """Move x along -step and update f. Returns the step length, or None on failure."""
        call("SNESLineSearchApply", self._handle, x, f, byref(Real(norm)), step)
        return None if _reason(self._address) else _length(self._address)

    def norms(self) -> tuple[float, float]:
        """Those of x and of the step, as the last search left them."""
        x_norm, step_norm = Real(), Real()
        call("SNESLineSearchGetNorms", self._handle, byref(x_norm), None, byref(step_norm))
        return x_norm.value, step_norm.value
