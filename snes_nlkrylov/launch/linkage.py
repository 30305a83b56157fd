"""Which PETSc a program is linked to. Ours must be the same one: two do not share their objects.

`early` loads this file by its path, so it imports nothing of the package. Where the system has
no ldd or /proc, nothing is known and nothing is refused.
"""

from __future__ import annotations

import glob
import importlib.machinery
import mmap
import os
import re
import shutil
import subprocess

_LIBRARY = re.compile(r"(/.*/libpetsc[^/\s]*\.so[^/\s]*)")
_ADVICE = "Link the program to that shared library, or install petsc4py for the program's PETSc."


def _libraries_in(listing: str) -> list[str]:
    """A user's library may have a name like PETSc's, but it lacks this function."""
    paths = {os.path.realpath(path) for path in _LIBRARY.findall(listing)}
    return sorted(
        path for path in paths if is_binary(path) and _holds(path, b"PetscPythonFinalize")
    )


def _ldd(binary: str) -> str:
    if not shutil.which("ldd"):
        return ""
    return subprocess.run(
        ["ldd", binary], stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    ).stdout


def libraries_of_petsc4py() -> list[str]:
    """Those that it was built for or, if they have moved, those that it would load."""
    import petsc4py.lib

    folder, arch = petsc4py.lib.getPathArchPETSc()
    home = os.path.join(petsc4py.get_config()["PETSC_DIR"], arch, "lib")
    if libraries := _libraries_in("\n".join(glob.glob(f"{glob.escape(home)}/libpetsc*.so"))):
        return libraries
    spec = importlib.machinery.PathFinder.find_spec("PETSc", [os.path.join(folder, arch)])
    return _libraries_in(_ldd(spec.origin)) if spec and spec.origin else []


def _complaint(program: str, linked: list[str], ours: list[str]) -> str:
    others = [path for path in linked if not any(os.path.samefile(path, own) for own in ours)]
    if linked and not others:
        return ""
    theirs = f"is linked to {others[0]}" if others else "has PETSc linked in statically"
    return f"{program} {theirs}, but petsc4py uses {ours[0]}. {_ADVICE}"


def _holds(path: str, text: bytes) -> bool:
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(text) >= 0


def is_binary(path: str) -> bool:
    if not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"\x7fELF"


def check_binary(path: str, ours: list[str]) -> str | None:
    """What is wrong with an executable's PETSc: empty if nothing is, and None if it has none."""
    listing = _ldd(path)
    linked = _libraries_in(listing)
    if not (linked or _holds(path, b"PetscInitialize")):
        return None
    # For a missing library, the loader has the better message.
    if not ours or (not linked and "not found" in listing):
        return ""
    return _complaint(path, linked, ours)


def uses_python_itself() -> bool:
    """Whether this process's executable is linked to Python's library."""
    return "libpython" in _ldd(os.path.realpath("/proc/self/exe"))


def check_self(ours: list[str]) -> str:
    """What is wrong with the PETSc that has started this interpreter."""
    if not (ours and os.path.exists("/proc/self/maps")):
        return ""
    with open("/proc/self/maps", errors="replace") as maps:
        return _complaint(os.readlink("/proc/self/exe"), _libraries_in(maps.read()), ours)
