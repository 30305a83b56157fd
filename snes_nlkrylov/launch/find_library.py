"""The program that PETSc asks, under -python, for the library of the interpreter to load.

It is run as `python find_library.py PID -c CODE`, where PETSc's CODE prints a path. A process
that is Python already would crash on a second interpreter. It gets the C library, in which PETSc
finds none of Python's functions, and so takes those of the running interpreter.
"""

import os
import re
import sys
from pathlib import Path


def _library_for_python(process: Path) -> str | None:
    try:
        maps = (process / "maps").read_text(errors="replace")
        name = os.path.basename(os.readlink(process / "exe"))
    except OSError:
        return None
    is_python = re.fullmatch(r"python[\d.]*", name) or "/libpython3" in maps
    found = re.search(r"/\S*/libc[-.][\d.]*so[\d.]*$", maps, re.M)
    return found[0] if is_python and found else None


if __name__ == "__main__":
    _, process_id, _, code = sys.argv
    if library := _library_for_python(Path("/proc", process_id)):
        print(library)
    else:
        exec(code)
