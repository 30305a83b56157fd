"""What a C or Fortran program needs: the same PETSc as petsc4py's, and an interpreter inside it.

`early` loads this file by its path and PETSc runs it, so it imports nothing of the package.
Where the system has no ldd or /proc, nothing is known and nothing is refused.
"""

import ctypes
import glob
import importlib.machinery
import mmap
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import suppress
from ctypes import c_void_p

_PETSC_LIBRARY = re.compile(r"(/.*/libpetsc[^/\s]*\.so[^/\s]*)")
#: A library's variables fill a writable part of its file, and the nameless memory that follows.
_VARIABLES = re.compile(r"^(\w+)-(\w+) rw.*/libpetsc[^/\n]*\n(?:\2-(\w+) rw\S+ 0+ \S+ 0 *$)?", re.M)
#: PETSc's -python takes Python's lock and keeps it, so no other thread could solve. But it calls
#: Python through pointers of its own: Py_DecRef last at its start, and Py_IsInitialized first at
#: its end. We point those at the functions that free and take the lock. The second returns 1.
_LOCK_FUNCTIONS = {"Py_DecRef": "PyEval_SaveThread", "Py_IsInitialized": "PyGILState_Ensure"}
_libc = ctypes.CDLL(None)


def libraries_of_petsc4py() -> list[str]:
    """Those that it was built for or, if they have moved, those that it would load."""
    import petsc4py.lib

    folder, arch = petsc4py.lib.getPathArchPETSc()
    home = os.path.join(petsc4py.get_config()["PETSC_DIR"], arch, "lib")
    if libraries := _petsc_libraries("\n".join(glob.glob(f"{glob.escape(home)}/libpetsc*.so"))):
        return libraries
    spec = importlib.machinery.PathFinder.find_spec("PETSc", [os.path.join(folder, arch)])
    return _petsc_libraries(_ldd(spec.origin)) if spec and spec.origin else []


def check_binary(path: str, ours: list[str]) -> str | None:
    """What is wrong with an executable's PETSc: empty if nothing is, and None if it has none."""
    listing = _ldd(path) if is_binary_with(path, b"") else ""
    linked = _petsc_libraries(listing)
    if not (linked or is_binary_with(path, b"PetscInitialize")):
        return None
    # For a missing library, the loader has the better message.
    return "" if not linked and "not found" in listing else _complaint(path, linked, ours)


def _complaint(program: str, linked: list[str], ours: list[str]) -> str:
    """Empty unless the program has another PETSc than ours. Two do not share their objects."""
    others = [path for path in linked if not any(os.path.samefile(path, own) for own in ours)]
    if not ours or (linked and not others):
        return ""
    theirs = f"is linked to {others[0]}" if others else "has PETSc linked in statically"
    advice = "Link the program to that shared library, or install petsc4py for the program's PETSc."
    return f"{program} {theirs}, but petsc4py uses {ours[0]}. {advice}"


def _petsc_libraries(listing: str) -> list[str]:
    """A user's library may have a name like PETSc's, but it lacks this function."""
    paths = {os.path.realpath(path) for path in _PETSC_LIBRARY.findall(listing)}
    return sorted(path for path in paths if is_binary_with(path, b"PetscPythonFinalize"))


def is_binary_with(path: str, text: bytes) -> bool:
    with suppress(OSError, ValueError), open(path, "rb") as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return content[:4] == b"\x7fELF" and content.find(text) >= 0
    return False


def _ldd(binary: str) -> str:
    import subprocess  # This import takes Ctrl-C from a compiled program, so it comes late.

    with suppress(FileNotFoundError):
        result = subprocess.run(["ldd", binary], stdin=subprocess.DEVNULL, capture_output=True)
        return os.fsdecode(result.stdout)
    return ""


def _maps(process: str = "self") -> str:
    with suppress(OSError), open(f"/proc/{process}/maps", errors="replace") as file:
        return file.read()
    return ""


class Embedding:
    """Fits an interpreter that PETSc's -python has started into its compiled program."""

    def __init__(self) -> None:
        """Python is starting. Only if PETSc starts it are PETSc's pointers filled by now."""
        self._pointers = {new: list(_pointers_to(old)) for old, new in _LOCK_FUNCTIONS.items()}
        self._traps = 0

    def is_petsc_importing(self) -> bool:
        """Whether C code began the present import, as PetscInitialize does under -python."""
        *_, (outermost, _line) = traceback.walk_stack(sys._getframe())
        return "importlib" in outermost.f_code.co_filename

    def begin(self, ours: list[str]) -> str:
        """Returns what is wrong with this PETSc. A script may have hidden it from the launcher."""
        # Importing NumPy would set off -fp_trap. Only the GNU C library tells which traps are on.
        if hasattr(_libc, "fegetexcept"):
            self._traps = _libc.fedisableexcept(_libc.fegetexcept())
        program, maps = os.path.realpath("/proc/self/exe"), _maps()
        return maps and _complaint(program, _petsc_libraries(maps), ours)

    def finish(self) -> None:
        """Give the program back its Ctrl-C and its traps, and let any of its threads solve."""
        import signal

        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        # A program that calls Python itself expects to hold the lock.
        keeps_lock = "libpython" in _ldd(os.path.realpath("/proc/self/exe"))
        if not keeps_lock and all(len(found) == 1 for found in self._pointers.values()):
            for name, (pointer,) in self._pointers.items():
                pointer.value = _address(name)
        if self._traps > 0:
            _libc.feclearexcept(self._traps)
            _libc.feenableexcept(self._traps)


def _address(name: str) -> int:
    return ctypes.cast(getattr(ctypes.pythonapi, name), c_void_p).value or 0


def _pointers_to(name: str) -> Iterator[c_void_p]:
    """The variables of PETSc's library that point to this function of Python's."""
    value = _address(name).to_bytes(ctypes.sizeof(c_void_p), sys.byteorder)
    for start, middle, end in _VARIABLES.findall(_maps()):
        first = int(start, 16)
        memory = ctypes.string_at(first, int(end or middle, 16) - first)
        for match in re.finditer(re.escape(value), memory):
            # The nameless memory may run on beyond the library.
            if _libc.dladdr(c_void_p(first + match.start()), (c_void_p * 4)()):
                yield c_void_p.from_address(first + match.start())


def _print_pythons_library(process: str, petscs_code: str) -> None:
    """Answer PETSc, which runs `python compiled.py PID -c CODE` to learn which library to load.

    A process that is Python already would crash on a second interpreter. It gets the C library,
    in which PETSc finds none of Python's functions, and so takes those of the running interpreter.
    """
    maps = _maps(process)
    program = os.path.basename(os.readlink(f"/proc/{process}/exe")) if maps else ""
    is_python = re.fullmatch(r"python[\d.]*", program) or "/libpython3" in maps
    if is_python and (libc := re.search(r"/\S*/libc[-.][\d.]*so[\d.]*$", maps, re.M)):
        print(libc[0])
    else:
        exec(petscs_code, {})


if __name__ == "__main__":
    _print_pythons_library(sys.argv[1], sys.argv[3])
