"""Makes a compiled program's first thread give up Python's lock, so that any thread can solve.

PETSc's -python takes the lock and keeps it. Python code cannot free it for its caller. But PETSc
calls Python through pointers of its own: Py_DecRef as the last call of the start, and
Py_IsInitialized as the first of the end. We point those at the functions that free and take it.

`early` loads this file by its path, so it imports nothing of the package.
"""

from __future__ import annotations

import ctypes
import re
import sys
from collections.abc import Callable, Iterator
from ctypes import c_void_p
from pathlib import Path

#: PyGILState_Ensure returns 1 when it has taken the lock, which PETSc reads as "initialised".
_REPLACEMENTS = {"Py_DecRef": "PyEval_SaveThread", "Py_IsInitialized": "PyGILState_Ensure"}
#: A library's variables fill a writable part of its file, and the nameless memory that follows.
_VARIABLES = re.compile(r"^(\w+)-(\w+) rw.*/libpetsc[^/\n]*\n(?:\2-(\w+) rw\S+ 0+ \S+ 0 *$)?", re.M)


def _address(name: str) -> int:
    return ctypes.cast(getattr(ctypes.pythonapi, name), c_void_p).value or 0


def _pointers_to(name: str, maps: str) -> Iterator[c_void_p]:
    value = _address(name).to_bytes(ctypes.sizeof(c_void_p), sys.byteorder)
    for start, middle, end in _VARIABLES.findall(maps):
        first = int(start, 16)
        memory = ctypes.string_at(first, int(end or middle, 16) - first)
        for match in re.finditer(re.escape(value), memory):
            # The nameless memory may run on beyond the library.
            if ctypes.CDLL(None).dladdr(c_void_p(first + match.start()), (c_void_p * 4)()):
                yield c_void_p.from_address(first + match.start())


def find_release() -> Callable[[], None]:
    """The function to call at the end of PETSc's import of petsc4py.

    This must be called while Python starts. The pointers are filled by then only if it is PETSc
    that starts Python. If they are not, the function does nothing.
    """
    path = Path("/proc/self/maps")
    maps = path.read_text(errors="replace") if path.exists() else ""
    found = {new: list(_pointers_to(old, maps)) for old, new in _REPLACEMENTS.items()}

    def release() -> None:
        if all(len(pointers) == 1 for pointers in found.values()):
            for name, (pointer,) in found.items():
                pointer.value = _address(name)

    return release
