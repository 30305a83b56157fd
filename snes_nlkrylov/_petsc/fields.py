"""Fields of PETSc's objects that have only a getter or only a setter, found with no header.

Each is found once, on a scratch object, by watching the accessor that does exist, and confirmed
with a second value. The search stays within the bytes that PETSc allocated for the object.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Iterator
from ctypes import CFUNCTYPE, POINTER, c_int, c_size_t, c_void_p
from typing import Any

from petsc4py import PETSc

from .calls import UnknownPetsc, get, variable

_Malloc = CFUNCTYPE(c_int, c_size_t, c_int, c_int, c_void_p, c_void_p, POINTER(c_void_p))
_Operation = ctypes.PYFUNCTYPE(c_int, c_void_p)
#: Values that no field holds by chance. As pointers they are never followed.
MARKS = 0x5A5A0, 0x3C3C0


def _is_code(pointer: int) -> bool:
    """Whether it points into a loaded library, and not into the heap."""
    info = (c_void_p * 4)()
    return bool(ctypes.CDLL(None).dladdr(c_void_p(pointer), info))


def _note_call(called: list[int], offset: int, original: int, handle: int) -> int:
    called.append(offset)
    return _Operation(original)(handle)


class Field:
    """A value at a fixed place in every PETSc object of one class."""

    def __init__(self, kind: Any, offsets: list[int], name: str) -> None:
        if len(offsets) != 1:
            raise UnknownPetsc(f"the field behind {name} cannot be found")
        self._kind, self._offset = kind, offsets[0]

    def read(self, obj: PETSc.Object) -> Any:
        return self._kind.from_address(obj.handle + self._offset).value

    def write(self, obj: PETSc.Object, value: Any) -> None:
        self._kind.from_address(obj.handle + self._offset).value = value


class Scratch:
    """A new object on this rank alone, with its size."""

    def __init__(self, kind: type) -> None:
        allocator, sizes = variable(c_void_p, "PetscTrMalloc"), {}
        original = allocator.value

        def record(size: int, *rest: Any) -> int:
            code = _Malloc(original)(size, *rest)
            sizes[rest[-1][0]] = size
            return code

        self.obj, recorder = kind(), _Malloc(record)
        allocator.value = ctypes.cast(recorder, c_void_p).value
        try:
            self.obj.create(PETSc.COMM_SELF)
        finally:
            allocator.value = original
        self._size = sizes.get(self.obj.handle, 0)
        # Python's collector may follow the pointer to the attributes at any time. Once that is
        # filled, no search for an empty field puts a mark in it.
        self.obj.setAttr("scratch", True)

    def _slots(self, kind: Any) -> Iterator[tuple[int, Any]]:
        width = ctypes.sizeof(kind)
        for offset in range(0, self._size - width + 1, width):
            yield offset, kind.from_address(self.obj.handle + offset)

    def behind_getter(self, name: str, kind: Any, *unwanted: None) -> Field:
        """A number that starts at zero. It is the getter's last argument."""

        def shows(slot: Any, mark: int) -> bool:
            slot.value = mark
            try:
                return get(name, kind, self.obj, *unwanted) == mark
            finally:
                slot.value = 0

        empty = ((at, slot) for at, slot in self._slots(kind) if not any(bytes(slot)))
        return Field(kind, [at for at, slot in empty if all(shows(slot, m) for m in MARKS)], name)

    def behind_setter(
        self,
        name: str,
        set_to: Callable[[Any], object],
        values: tuple[Any, Any] = MARKS,
        kind: Any = c_void_p,
    ) -> Field:
        """A pointer, or a value of another `kind`. `set_to` stores each of the `values` in turn."""
        found = []
        for value in values:
            set_to(kind(value))
            found.append({at for at, slot in self._slots(kind) if slot.value == value})
        return Field(kind, list(found[0] & found[1]), name)

    def behind_flag(self, name: str, set_flag: Callable[[], object], pointer: int = -1) -> Field:
        """A flag that starts false: the one byte that turns to 1, and does so again.

        The setter may also store a `pointer`, any byte of which could be 1.
        """
        before = ctypes.string_at(self.obj.handle, self._size)
        set_flag()
        after, width = ctypes.string_at(self.obj.handle, self._size), ctypes.sizeof(c_void_p)
        taken = {at // width for at, slot in self._slots(c_void_p) if slot.value == pointer}
        turned = (at for at, change in enumerate(zip(before, after)) if change == (0, 1))
        offsets = [at for at in turned if at // width not in taken]
        field = Field(ctypes.c_uint8, offsets, name)
        field.write(self.obj, 0)
        set_flag()
        return Field(ctypes.c_uint8, offsets * field.read(self.obj), name)

    def behind_operation(
        self, name: str, set_type: Callable[[], object], run: Callable[[], object]
    ) -> Field:
        """An entry in the table of operations: `set_type` fills it, and each `run` calls it."""
        empty = [at for at, slot in self._slots(c_void_p) if not slot.value]
        set_type()
        filled = [(at, slot) for at, slot in self._slots(c_void_p) if at in empty and slot.value]
        run()
        called: list[int] = []
        for at, slot in filled:
            if _is_code(original := slot.value):
                spy = _Operation(functools.partial(_note_call, called, at, original))
                slot.value = ctypes.cast(spy, c_void_p).value
                try:
                    run()
                finally:
                    slot.value = original
        return Field(c_void_p, called, name)

    def behind_wrapper(self, name: str, set_to: Callable[[Any], object]) -> Field:
        """A pointer that is filled while the setter's value is, though with something else."""
        found = []
        for value, filled in (MARKS[0], True), (None, False), (MARKS[1], True):
            set_to(c_void_p(value))
            found.append({at for at, slot in self._slots(c_void_p) if bool(slot.value) == filled})
        return Field(c_void_p, list(set.intersection(*found)), name)
