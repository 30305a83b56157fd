"""The SNES's line search, of which petsc4py binds little."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_char_p, c_int, c_void_p

from petsc4py import PETSc

from .callbacks import OperationWithArgument, callback
from .calls import Int, Real, call, get, has, library

#: Both are PETSc's `bt` under another name. The first tells "nobody chose" from "the user chose
#: bt". The second asks for natural damping from the first step.
_UNCHOSEN, _NATURAL = b"nlkrylov_bt", b"nlkrylov"
#: These take the whole of a good step.
_WHOLE_STEPS = _UNCHOSEN, _NATURAL, b"bt", b"basic", b"none"
#: These keep no state between steps, and take about the whole step near a root.
_STATELESS = *_WHOLE_STEPS, b"cp", b"l2", b"secant"
#: The default of maxstep, and that of maxlambda, which has taken its place.
_NO_LONGEST = 1e8, 1.0
_CUBIC = 3
#: The number of this reason has changed along with the flag for an objective's domain.
_FAILED_TO_REDUCE = 5 if has("SNESSetObjectiveDomainError") else 3
_SHELL_APPLY = "Apply" if has("SNESLineSearchShellSetApply") else "UserFunc"


def register_line_searches() -> None:
    for name in _UNCHOSEN, _NATURAL:
        call("SNESLineSearchRegister", name, library.SNESLineSearchCreate_BT)


class PetscLineSearch:
    """The SNES's line search object."""

    def __init__(self, snes: PETSc.SNES) -> None:
        self._handle = c_void_p(get("SNESGetLineSearch", c_void_p, snes))

    def _type(self) -> bytes | None:
        return get("SNESLineSearchGetType", c_char_p, self._handle)

    def mark_if_unchosen(self) -> None:
        """A VI type that was set before leaves `bt` behind, with a mark of its own."""
        register_line_searches()
        is_left = self._type() == b"bt" and not get("SNESLineSearchBTGetAlpha", Real, self._handle)
        if is_left or self._type() is None:
            call("SNESLineSearchSetType", self._handle, _UNCHOSEN)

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

    def use_fixed_steps(self, length: float) -> None:
        """Take this part of each Newton step, with no search."""
        call("SNESLineSearchSetType", self._handle, b"basic")
        call("SNESLineSearchSetDamping", self._handle, Real(length))

    def ignore_options(self) -> None:
        call("PetscObjectSetOptionsPrefix", self._handle, b"fixed_")

    def is_chosen(self) -> bool:
        return self._type() not in (None, _UNCHOSEN, _NATURAL)

    def is_tuned(self) -> bool:
        """For one that is not chosen: whether the application has set the order of `bt`."""
        return get("SNESLineSearchGetOrder", Int, self._handle) != _CUBIC

    def is_natural(self) -> bool:
        return self._type() == _NATURAL

    def is_stateless(self) -> bool:
        return self._type() in _STATELESS

    def keeps_old_norm(self) -> bool:
        """Whether it would search below the ‖f‖ from before the update hook."""
        return PETSc.Sys.getVersion() < (3, 22) and self._type() in (_UNCHOSEN, b"bt")

    def takes_good_steps(self) -> bool:
        return self._type() in _WHOLE_STEPS

    def edits_steps(self) -> bool:
        """Whether even a step that needs no search must pass through it."""
        return bool(
            get("SNESLineSearchGetPreCheck", c_void_p, self._handle, unwanted=1)
            or get("SNESLineSearchGetPostCheck", c_void_p, self._handle, unwanted=1)
            or get("SNESLineSearchGetDamping", Real, self._handle) != 1
            or get("SNESLineSearchGetTolerances", Real, self._handle, None, unwanted=4)
            not in _NO_LONGEST
        )

    def apply(self, x: PETSc.Vec, f: PETSc.Vec, norm: float, step: PETSc.Vec) -> float | None:
        """Move x along -step and update f. Returns the step length, or None on failure."""
        call("SNESLineSearchApply", self._handle, x, f, byref(Real(norm)), step)
        return None if get("SNESLineSearchGetReason", c_int, self._handle) else self.length()

    def length(self) -> float:
        """The part of its step that the last search took."""
        return get("SNESLineSearchGetLambda", Real, self._handle)

    def norms(self) -> tuple[float, float]:
        """Those of x and of the step, as the last search left them."""
        x_norm, step_norm = Real(), Real()
        call("SNESLineSearchGetNorms", self._handle, byref(x_norm), None, byref(step_norm))
        return x_norm.value, step_norm.value

    def drop_work_vectors(self) -> None:
        """An exception in the residual leaves them locked."""
        call("SNESLineSearchReset", self._handle)

    @contextmanager
    def replaced_by(self, search: Callable[[], None]) -> Iterator[None]:
        """Meanwhile the loop calls this function, which ends by calling `conclude`."""
        kind, pointer = self._type(), callback(OperationWithArgument, lambda *_: search())
        call("SNESLineSearchSetType", self._handle, b"shell")
        call(f"SNESLineSearchShellSet{_SHELL_APPLY}", self._handle, pointer, None)
        try:
            yield
        finally:
            call("SNESLineSearchSetType", self._handle, kind)

    def conclude(self, length: float, x_norm: float, norm: float, step_norm: float) -> None:
        """A length of 0 is a failure."""
        call("SNESLineSearchSetLambda", self._handle, Real(length))
        call("SNESLineSearchSetNorms", self._handle, Real(x_norm), Real(norm), Real(step_norm))
        call("SNESLineSearchSetReason", self._handle, 0 if length else _FAILED_TO_REDUCE)
