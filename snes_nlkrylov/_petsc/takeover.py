"""Python code in the operations of a SNES whose type stays what it was."""

import atexit
import ctypes
import functools
import traceback
from collections.abc import Callable
from ctypes import POINTER, byref, c_char_p, c_int, c_void_p
from types import SimpleNamespace
from typing import Any

from petsc4py import PETSc

from . import process
from .callbacks import PETSC_ERR_LIB, Operation, OperationWithArgument, address_of, callback, run
from .calls import call, constructor, free, get, library, variable
from .layout import LauncherLayout, layout
from .snes import Loop, Reason, set_reason

_PETSC_ERROR_INITIAL, _PETSC_ERROR_REPEAT = 0, 1
_as_snes, _as_viewer = constructor("SNES"), constructor("Viewer")
#: They are found now, since no scratch SNES may be made once the creators are wrapped.
FIELDS = LauncherLayout()
#: PETSc holds pointers to these for as long as the process lives.
_creators: list[Any] = []
#: For each SNES's handle, its follower and the addresses of its type's own operations.
_followed: dict[int, tuple[Any, dict[str, int]]] = {}
#: The code and the message with which SNESSolve is about to end.
_errors: list[tuple[int, str]] = []


def after_each_creation(function: Callable[[PETSc.SNES], None]) -> None:
    """Have `function` called whenever a SNES has been given one of the present types."""

    def create(original: Callable[[int], int], handle: int) -> int:
        if not (code := original(handle)):
            function(_as_snes(handle))
        return code

    types, names, count = variable(c_void_p, "SNESList"), POINTER(c_char_p)(), c_int()
    call("PetscFunctionListGet", types, byref(names), byref(count))
    for name in filter(None, names[: count.value]):
        original = Operation(get("PetscFunctionListFind_Private", c_void_p, types, name))
        creator = functools.partial(create, original)
        _creators.append(callback(Operation, creator, traceback.print_exception))
        call("SNESRegister", name, _creators[-1])
    free(names)


def wrap_solve(snes: PETSc.SNES, solve: Callable[[PETSc.SNES, Loop], None]) -> None:
    """SNESSolve will call `solve` with the SNES and with the solve of its present type."""
    if original := Operation(layout().snes_solve.read(snes) or 0):
        wrapped = functools.partial(_solve, solve, lambda snes: run(original, snes.handle))
        snes.setAttr(FIELDS.entry_key, (wrapped, *FIELDS.entry_tail))
        layout().snes_solve.write(snes, FIELDS.entry)


def _solve(solve: Callable[[PETSc.SNES, Loop], None], loop: Loop, obj: PETSc.Object) -> None:
    snes = _as_snes(obj.handle)
    try:
        solve(snes, loop)
    except BaseException as error:
        cause = process.original_exception(error)
        if isinstance(cause, PETSc.Error) and cause.ierr > 0:
            _errors.append((cause.ierr, "\n".join(getattr(cause, "_traceback", ()))))
        elif process.is_embedded() and isinstance(cause, Exception):
            process.show_error(snes, cause)
            _errors.append((PETSC_ERR_LIB, "snes_nlkrylov has printed the cause above"))
        else:
            raise cause from cause.__cause__
        # Our entry cannot return an error code. But SNESSolve reports an error if the solve has
        # set no reason, and returns the handler's code.
        set_reason(snes, Reason.CONVERGED_ITERATING)
        call("PetscPushErrorHandler", _substitute_error, None)


@ctypes.PYFUNCTYPE(c_int, c_void_p, c_int, c_char_p, c_char_p)
def _substitute_error(comm: int, line: int, function: bytes, file: bytes) -> int:
    library.PetscPopErrorHandler()
    code, message = _errors.pop()
    # Without a message, PETSc has begun the report already.
    kind = _PETSC_ERROR_INITIAL if message else _PETSC_ERROR_REPEAT
    text = message.encode() or b" "
    return library.PetscError(c_void_p(comm), line, function, file, code, kind, b"%s", text)


def follow(snes: PETSc.SNES, follower: Any) -> None:
    """Until the SNES is destroyed or gets another type, tell the follower what happens to it.

    Its methods are read_options(snes), view(snes, viewer), reset() and destroy().
    """
    originals = {name: field.read(snes) for name, field in FIELDS.operations.items()}
    _followed[snes.handle] = follower, originals
    for name, ours in _operations.items():
        FIELDS.operations[name].write(snes, address_of(ours))


def _operate(name: str, handle: int, argument: int | None = None) -> int:
    """Call the follower's method of this name, and then the operation of the SNES's own type."""
    follower, originals = _followed[handle]
    if name == "read_options":
        follower.read_options(_as_snes(handle))
    elif name == "view":
        follower.view(_as_snes(handle), _as_viewer(argument))
    elif name == "reset":
        follower.reset()
    else:
        # Before PETSc 3.23, SNESSetType leaves the old type's reset in place.
        _let_go(handle)
        follower.destroy()
    return OperationWithArgument(originals[name])(handle, argument) if originals[name] else 0


# Two of them get only the SNES. In C, the second argument that they hand on is ignored.
_operations = {
    name: callback(kind, functools.partial(_operate, name), traceback.print_exception)
    for name, kind in zip(FIELDS.operations, [OperationWithArgument] * 2 + [Operation] * 2)
}


def _let_go(handle: int) -> None:
    for name, original in _followed.pop(handle)[1].items():
        # A SNES that is waiting for its destruction must not get a new reference.
        FIELDS.operations[name].write(SimpleNamespace(handle=handle), original)


@atexit.register
def _let_all_go() -> None:
    """PETSc may destroy a SNES after the interpreter has gone, so none is followed any more."""
    while _followed and not PETSc.Sys.isFinalized():
        _let_go(next(iter(_followed)))
    _operations.clear()
