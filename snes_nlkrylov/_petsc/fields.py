"""Finding the private fields of PETSc's objects with no header, by watching a scratch object.

A search stays within the bytes that PETSc allocated for the object, and must find just one place.
"""

import ctypes
import functools
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from ctypes import POINTER, c_int, c_size_t, c_uint8, c_void_p, sizeof
from typing import Any

from petsc4py import PETSc

from .callbacks import Operation, address_of
from .calls import UnknownPetsc, call, get, variable

_Malloc = ctypes.CFUNCTYPE(c_int, c_size_t, c_int, c_int, c_void_p, c_void_p, POINTER(c_void_p))
#: Values that no field holds by chance. As pointers they are never followed.
_MARKS = 0x5A5A0, 0x3C3C0


class Field:
    """A value at a fixed place in every PETSc object of one class."""

    def __init__(self, kind: Any, offsets: Collection[int], name: str) -> None:
        if len(offsets) != 1:
            raise UnknownPetsc(f"the field behind {name} cannot be found")
        self._kind, self._offset = kind, min(offsets)

    def read(self, obj: PETSc.Object) -> Any:
        return self._kind.from_address(obj.handle + self._offset).value

    def write(self, obj: PETSc.Object, value: Any) -> None:
        self._kind.from_address(obj.handle + self._offset).value = value

    @contextmanager
    def replaced(self, obj: PETSc.Object, value: Any) -> Iterator[None]:
        """For the length of the block. A value that a callback sets meanwhile stays."""
        before = self.read(obj)
        self.write(obj, value)
        try:
            yield
        finally:
            if self.read(obj) == value:
                self.write(obj, before)


@functools.cache
def _no_options() -> c_void_p:
    return c_void_p(get("PetscOptionsCreate", c_void_p))


class Scratch:
    """A new object on this rank alone, whose size is known. No option of the user's reaches it."""

    def __init__(self, kind: type) -> None:
        allocator, sizes = variable(c_void_p, "PetscTrMalloc"), {}
        original = allocator.value

        @_Malloc
        def record(size: int, *rest: Any) -> int:
            code = _Malloc(original)(size, *rest)
            sizes[rest[-1][0]] = size
            return code

        allocator.value = address_of(record)
        try:
            self.obj = kind().create(PETSc.COMM_SELF)
        finally:
            allocator.value = original
        self._size = sizes.get(self.obj.handle, 0)
        call("PetscObjectSetOptions", self.obj, _no_options())
        self.obj.setOptionsPrefix("nlkrylov_scratch_")
        # Python's collector may follow the pointer to the attributes at any time. Once that is
        # filled, no search for an empty field puts a mark in it.
        self.obj.setAttr("scratch", True)
        self._spies: list[Any] = []
        self._called: list[int] = []

    def offsets(self, kind: Any, value: Any) -> set[int]:
        """Where it holds this value now."""
        slots = (kind * (self._size // sizeof(kind))).from_address(self.obj.handle)
        return {index * sizeof(kind) for index, slot in enumerate(slots) if slot == value}

    def behind_getter(self, name: str, kind: Any) -> Field:
        """A number that starts at zero: the place where marks show through the getter."""

        def shows(offset: int, mark: int) -> bool:
            with Field(kind, [offset], name).replaced(self.obj, mark):
                return get(name, kind, self.obj) == mark

        # Read as integers, since a process that flushes subnormals takes a pointer for 0.0.
        empty = self.offsets(getattr(ctypes, f"c_int{8 * sizeof(kind)}"), 0)
        return Field(kind, [at for at in empty if all(shows(at, mark) for mark in _MARKS)], name)

    def behind(self, name: str, store: Callable[[int], object], kind: Any, values: Any) -> Field:
        """The place where `store` puts each of two values."""
        store(values[0])
        candidates = self.offsets(kind, values[0])
        store(values[1])
        return Field(kind, candidates & self.offsets(kind, values[1]), name)

    def behind_setter(self, name: str, *arguments: Any, to: Any = ()) -> Field:
        """A pointer to a function, or else `to` each of two objects. `...` marks its argument."""

        def store(value: int) -> None:
            call(name, self.obj, *(c_void_p(value) if a is ... else a for a in arguments))

        field = self.behind(name, store, c_void_p, [obj.handle for obj in to] or _MARKS)
        if not to:
            field.write(self.obj, None)
        return field

    def behind_wrapper(self, name: str) -> Field:
        """A pointer that is filled while the setter's function is set, but with another one."""
        call(name, self.obj, c_void_p(_MARKS[0]))
        empty = self.offsets(c_void_p, None)
        call(name, self.obj, None)
        return Field(c_void_p, self.offsets(c_void_p, None) - empty, name)

    def behind_flag(self, name: str, *arguments: PETSc.Object) -> Field:
        """A flag that starts false: the one byte that the call turns to 1, and does so again."""
        zeros = self.offsets(c_uint8, 0)
        call(name, self.obj, *arguments)
        # The call may also store pointers to its arguments, any byte of which could be 1.
        stored = {at for obj in arguments for at in self.offsets(c_void_p, obj.handle)}
        ones = {at for at in self.offsets(c_uint8, 1) if at - at % sizeof(c_void_p) not in stored}
        Field(c_uint8, zeros & ones, name).write(self.obj, 0)
        call(name, self.obj, *arguments)
        return Field(c_uint8, zeros & ones & self.offsets(c_uint8, 1), name)

    def spy_on_operations(self, type_name: str) -> None:
        """Give it this type, whose operations must take only the object, and note their calls."""
        model = Scratch(type(self.obj))
        empty = model.offsets(c_void_p, None)
        # The type python has every operation. Those point into a library, and not into the heap.
        model.obj.setType("python")
        self.obj.setType(type_name)
        for offset in empty:
            field = Field(c_void_p, [offset], "an operation")
            if ctypes.CDLL(None).dladdr(c_void_p(field.read(model.obj)), (c_void_p * 4)()):
                spy = functools.partial(self._note_call, offset, field.read(self.obj))
                self._spies.append(Operation(spy))
                field.write(self.obj, address_of(self._spies[-1]))
        model.obj.destroy()

    def _note_call(self, offset: int, original: int | None, handle: int) -> int:
        self._called.append(offset)
        return Operation(original)(handle) if original else 0

    def behind_operation(self, method: str, *arguments: Any) -> Field:
        """The operation that this method of the object calls last."""
        self._called.clear()
        getattr(self.obj, method)(*arguments)
        return Field(c_void_p, self._called[-1:], f"{type(self.obj).__name__}.{method}")
