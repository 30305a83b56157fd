"""Python code in the operations of a SNES whose type stays what it was."""

from __future__ import annotations

import atexit
import ctypes
import functools
import os
import traceback
from collections.abc import Callable
from ctypes import POINTER, byref, c_char_p, c_int, c_void_p
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

from . import process
from .callbacks import PETSC_ERR_LIB, Operation, address_of, run
from .calls import call, free, get, library, variable
from .fields import Field, Scratch
from .layout import layout
from .snes import Loop

_PETSC_ERROR_INITIAL, _PETSC_ERROR_REPEAT = 0, 1
_ErrorHandler = ctypes.PYFUNCTYPE(c_int, c_void_p, c_int, c_char_p, c_char_p)


def wrap_solve(snes: PETSc.SNES, solve: Callable[[PETSc.SNES, Loop], None]) -> None:
    """SNESSolve will call `solve` with the SNES and with the solve of its present type."""
    field, (entry, key, rest) = layout().snes_solve, _entry_to_python()
    if original := field.read(snes):
        snes.setAttr(key, (functools.partial(_solve, solve, _loop_at(original)), *rest))
        field.write(snes, entry)


@functools.cache
def _entry_to_python() -> tuple[int, str, list[Any]]:
    """A C function that calls an attribute of its argument; that attribute's name and its tail.

    A ctypes callback cannot let an exception out to the caller of SNESSolve. The function through
    which petsc4py calls a TS's pre-step hook can, and it uses only what all objects have.
    """
    scratch = Scratch(PETSc.TS)
    ts, name = scratch.obj, "TSSetPreStep"
    field = scratch.behind_setter(name, functools.partial(call, name, ts))
    known = set(ts.getDict())
    ts.setPreStep(print)
    (key,) = set(ts.getDict()) - known
    entry, (_, *rest) = field.read(ts), ts.getAttr(key)
    ts.destroy()
    return entry, key, rest


@functools.cache
def _loop_at(address: int) -> Loop:
    function = Operation(address)
    return lambda snes: run(function, snes.handle)


def _solve(solve: Callable[[PETSc.SNES, Loop], None], loop: Loop, obj: PETSc.Object) -> None:
    snes = as_snes(obj.handle)
    try:
        solve(snes, loop)
    except BaseException as error:
        cause = process.original_exception(error)
        if isinstance(cause, PETSc.Error) and cause.ierr > 0:
            _end_with_error(snes, cause.ierr, "\n".join(getattr(cause, "_traceback", ())))
        elif process.is_embedded() and isinstance(cause, Exception):
            process.show_error(snes, cause)
            _end_with_error(snes, PETSC_ERR_LIB, "snes_nlkrylov has printed the cause above")
        else:
            raise cause from cause.__cause__


_errors: list[tuple[int, str]] = []


def _end_with_error(snes: PETSc.SNES, code: int, message: str) -> None:
    """Make SNESSolve return an error code of PETSc's, which our entry has no way to return.

    SNESSolve reports an error if the solve has set no reason, and returns the handler's code.
    """
    snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_ITERATING)
    _errors.append((code, message))
    call("PetscPushErrorHandler", _substitute_error, None)


@_ErrorHandler
def _substitute_error(comm: int, line: int, function: bytes, file: bytes) -> int:
    library.PetscPopErrorHandler()
    code, message = _errors.pop()
    # Without a message, PETSc has begun the report already.
    kind = _PETSC_ERROR_INITIAL if message else _PETSC_ERROR_REPEAT
    text = message.encode() or b" "
    return library.PetscError(c_void_p(comm), line, function, file, code, kind, b"%s", text)


class Follower(Protocol):
    """Is told of what happens to a SNES between its solves."""

    def read_options(self, snes: PETSc.SNES) -> None: ...
    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None: ...
    def reset(self) -> None: ...
    def destroy(self) -> None: ...


class Followers:
    """Calls each SNES's follower after the operations of its type, until Python ends."""

    def __init__(self) -> None:
        self._fields = life_cycle()
        #: For each handle, the follower and the addresses of the type's own operations.
        self._followed: dict[int, tuple[Follower, LifeCycle]] = {}
        self._callbacks = (
            OperationWithArgument(reporting(self._set_from_options)),
            OperationWithArgument(reporting(self._view)),
            Operation(reporting(self._reset)),
            Operation(reporting(self._destroy)),
        )
        self._addresses = [address_of(callback) for callback in self._callbacks]
        self._has_ended = False
        atexit.register(self._end)

    def add(self, snes: PETSc.SNES, follower: Follower) -> None:
        """It follows until the SNES is destroyed or gets another type."""
        if not self._has_ended:
            originals = LifeCycle(*(field.read(snes) for field in self._fields))
            self._followed[snes.handle] = follower, originals
            for field, address in zip(self._fields, self._addresses):
                field.write(snes, address)

    def _end(self) -> None:
        """PETSc may destroy a SNES after the interpreter has gone."""
        self._has_ended = True
        while self._followed and not PETSc.Sys.isFinalized():
            self._let_go(next(iter(self._followed)))

    def _let_go(self, handle: int) -> tuple[Follower, LifeCycle]:
        follower, originals = self._followed.pop(handle)
        for field, original in zip(self._fields, originals):
            field.write(_Bare(handle), original)
        return follower, originals

    def _set_from_options(self, handle: int, items: int) -> int:
        follower, originals = self._followed[handle]
        follower.read_options(as_snes(handle))
        return _call_original(originals.set_from_options, handle, items)

    def _view(self, handle: int, viewer: int) -> int:
        follower, originals = self._followed[handle]
        follower.view(as_snes(handle), as_viewer(viewer))
        return _call_original(originals.view, handle, viewer)

    def _reset(self, handle: int) -> int:
        follower, originals = self._followed[handle]
        follower.reset()
        return _call_original(originals.reset, handle)

    def _destroy(self, handle: int) -> int:
        # Before PETSc 3.23, SNESSetType leaves the old type's reset in place.
        follower, originals = self._let_go(handle)
        follower.destroy()
        return _call_original(originals.destroy, handle)


class _Bare:
    """A handle that holds no reference, for a SNES that may be waiting for its destruction."""

    def __init__(self, handle: int) -> None:
        self.handle = handle


def _call_original(address: Any, *arguments: int) -> int:
    prototype = Operation if len(arguments) == 1 else OperationWithArgument
    return prototype(address)(*arguments) if address else 0


def prepare() -> None:
    """Find every field now: a scratch SNES must not be made once the creators are wrapped."""
    layout()
    life_cycle()
    _entry_to_python()


# PETSc's list of SNES types, and the functions that a type puts into a SNES.

#: The C type of the operations that view a SNES and read its options.
OperationWithArgument = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p)
#: PETSc holds pointers to these for as long as the process lives.
_creators: list[Any] = []


def reporting(function: Callable[..., int]) -> Callable[..., int]:
    """For a callback from C: ctypes would turn an exception into a success."""

    def guarded(*arguments: Any) -> int:
        try:
            return function(*arguments)
        except BaseException:
            traceback.print_exc()
            return PETSC_ERR_LIB

    return guarded


def _constructor(name: str) -> Callable[[int], Any]:
    """A function of petsc4py's C interface, which makes a Python object for a handle."""
    capsule, api = PETSc.__pyx_capi__[name], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    unwrap = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.PYFUNCTYPE(ctypes.py_object, c_void_p)(unwrap(capsule, name_of(capsule)))


as_snes = _constructor("PyPetscSNES_New")
as_viewer = _constructor("PyPetscViewer_New")


def after_each_creation(function: Callable[[PETSc.SNES], None]) -> None:
    """Have `function` called whenever a SNES has been given one of the present types."""

    def create(original: Callable[[int], int], handle: int) -> int:
        if not (code := original(handle)):
            function(as_snes(handle))
        return code

    types = variable(c_void_p, "SNESList")
    names, count = POINTER(c_char_p)(), c_int()
    call("PetscFunctionListGet", types, byref(names), byref(count))
    listed = [name for name in names[: count.value] if name]
    free(names)
    for name in listed:
        original = Operation(get("PetscFunctionListFind_Private", c_void_p, types, name))
        _creators.append(Operation(reporting(functools.partial(create, original))))
        call("SNESRegister", name, _creators[-1])


class LifeCycle(NamedTuple):
    """The fields of a SNES that hold its type's operations, other than the solve."""

    set_from_options: Field
    view: Field
    reset: Field
    destroy: Field


class _Probe(Scratch):
    """A scratch SNES that tells which of its fields PETSc calls. No user's option reaches it."""

    def __init__(self, options: c_void_p) -> None:
        super().__init__(PETSc.SNES)
        call("PetscObjectSetOptions", self.obj, options)
        self._called: list[int] = []
        self._spies: list[Any] = []

    def filled_by(self, type_name: str) -> set[tuple[int, int]]:
        """The offsets and values of the fields that the type fills."""
        empty = [(at, slot) for at, slot in self._slots(c_void_p) if not slot.value]
        self.obj.setType(type_name)
        return {(at, slot.value) for at, slot in empty if slot.value}

    def spy_on(self, offset: int) -> None:
        field = Field(c_void_p, [offset], "a SNES operation")
        original = field.read(self.obj)

        def note_call(handle: int) -> int:
            self._called.append(offset)
            return Operation(original)(handle) if original else 0

        self._spies.append(Operation(note_call))
        field.write(self.obj, address_of(self._spies[-1]))

    def last_called_by(self, name: str, action: Callable[[], object]) -> Field:
        self._called.clear()
        action()
        return Field(c_void_p, self._called[-1:], name)


@functools.cache
def life_cycle() -> LifeCycle:
    options = c_void_p(get("PetscOptionsCreate", c_void_p))
    first, second, probe = (_Probe(options) for _ in range(3))
    # The type python has every operation, and only pointers to functions are equal in two objects.
    operations = first.filled_by("python") & second.filled_by("python")
    # The operations of this type take only the SNES, as the spies do.
    probe.obj.setType("ksponly")
    for offset, _ in operations:
        probe.spy_on(offset)
    viewer = PETSc.Viewer().createASCII(os.devnull, comm=PETSc.COMM_SELF)
    fields = LifeCycle(
        probe.last_called_by("SNESSetFromOptions", probe.obj.setFromOptions),
        probe.last_called_by("SNESView", functools.partial(probe.obj.view, viewer)),
        probe.last_called_by("SNESReset", probe.obj.reset),
        probe.last_called_by("SNESDestroy", probe.obj.destroy),
    )
    for obj in first.obj, second.obj, viewer:
        obj.destroy()
    call("PetscOptionsDestroy", byref(options))
    return fields
