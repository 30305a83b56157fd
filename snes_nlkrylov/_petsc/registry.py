"""PETSc's list of SNES types, and the functions that a type puts into a SNES."""

from __future__ import annotations

import ctypes
import functools
import os
import traceback
from collections.abc import Callable
from ctypes import POINTER, byref, c_char_p, c_int, c_void_p
from typing import Any, NamedTuple

from petsc4py import PETSc

from .callbacks import PETSC_ERR_LIB, Operation, address_of
from .calls import call, free, get, variable
from .fields import Field, Scratch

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
