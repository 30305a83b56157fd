"""Checks a command, and makes the environment that brings our solver into its processes."""

from __future__ import annotations

import json
import os
import re
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import linkage
from .early import PLAN

_STARTUP = str(Path(__file__).absolute().with_name("startup"))
_FINDER = str(Path(__file__).absolute().with_name("find_library.py"))
#: Open MPI passes on to other machines only the variables that this one lists.
_FORWARDED = "OMPI_MCA_mca_base_env_list"
_MPIEXEC = re.compile(r"(mpiexec|mpirun|orterun)(\.openmpi)?$")
_PYTHON = re.compile(r"python[\d.]*")
#: Under these flags Python reads no PYTHONPATH, or no sitecustomize.
_ISOLATING = re.compile(r"-[bBdiOPqsuvx]*[EIS][A-Za-z]*")


class Refusal(Exception):
    """A command that cannot be run, with the exit status that a shell would give."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class Launch:
    """A command that has passed the checks that can be made before it runs."""

    def __init__(self, command: Sequence[str], method: str) -> None:
        self.command, self.method = list(command), method
        self.executable = _find(command[0])
        try:
            self._libraries = linkage.libraries_of_petsc4py()
        except ImportError as error:
            raise Refusal(f"{sys.executable} cannot import petsc4py: {error}") from None
        self._is_compiled = _check_program(command, self._libraries)

    def environment(self, marker: str = "", options: str = "", **more: Any) -> dict[str, str]:
        """The program deletes the file `marker` when it starts PETSc. `more` goes into the plan."""
        # PETSc starts Python in a compiled program, and asks this command where its library is.
        python_option = f'-python "{_quoted(sys.executable)} -I -S {_quoted(_FINDER)} $PPID"'
        plan = {
            "method": self.method,
            "path": [folder for folder in sys.path[1:] if os.path.isabs(folder)],
            "libraries": self._libraries,
            "python_option": python_option,
            "marker": marker,
            **more,
        }
        users_options = os.environ.get("PETSC_OPTIONS", "").replace(python_option, "")
        ours = {
            PLAN: json.dumps(plan),
            "PETSC_OPTIONS": " ".join(filter(None, [python_option, users_options, options])),
            "PYTHONPATH": os.pathsep.join(filter(None, [_STARTUP, os.environ.get("PYTHONPATH")])),
        }
        if self._is_compiled:
            # That interpreter looks for its standard library beside the first python3 on PATH.
            ours["PATH"] = os.environ.get("PATH", os.defpath)
            if not _is_ours(shutil.which("python3")):
                ours["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), ours["PATH"]])
        if _allows_forwarding(self.command):
            names = filter(None, [os.environ.get(_FORWARDED), *ours])
            ours[_FORWARDED] = os.environ.get(f"{_FORWARDED}_delimiter", ";").join(names)
        return {**os.environ, **ours}


def _quoted(path: str) -> str:
    """For a shell, by way of PETSc, which ends a value at any " and expands any ${."""
    for text, spelling in ("'", r"'\''"), ('"', r"'$(printf '\42')'"), ("${", "$''{"):
        path = path.replace(text, spelling)
    return f"'{path}'"


def _allows_forwarding(command: Sequence[str]) -> bool:
    """Open MPI 4 refuses its list of variables beside the flag -x, which a script could hide."""
    has_mpiexec = any(_MPIEXEC.match(os.path.basename(word)) for word in command)
    return has_mpiexec and not {"-x", "--x"} & set(command)


def _is_ours(python: str | None) -> bool:
    return python is not None and os.path.dirname(python) == os.path.dirname(sys.executable)


def _find(name: str) -> str:
    if path := shutil.which(name):
        return path
    if not os.path.exists(name):
        raise Refusal(f"{name}: command not found", 127)
    if name.endswith(".py"):
        raise Refusal(f"{name}: not a command; write python {name}", 126)
    if os.access(name, os.X_OK) and os.path.isfile(name):
        raise Refusal(f"{name}: command not found; write ./{name}", 127)
    raise Refusal(f"{name}: not an executable file", 126)


def _check_program(command: Sequence[str], libraries: list[str]) -> bool:
    """Whether the program, which may follow mpiexec and the like, is a compiled one with PETSc."""
    for position, word in enumerate(command):
        # mpiexec also finds a program in the present folder.
        if not (path := shutil.which(word) or shutil.which(os.path.join(os.curdir, word))):
            continue
        if _PYTHON.fullmatch(os.path.basename(path)):
            _check_python_flags(command[position + 1 :])
            return False
        complaint = linkage.check_binary(path, libraries) if linkage.is_binary(path) else None
        if complaint:
            raise Refusal(complaint)
        if complaint is not None:
            return True
    return False


def _check_python_flags(arguments: Sequence[str]) -> None:
    for word in arguments:
        if word in ("-c", "-m") or not word.startswith("-"):
            return
        if _ISOLATING.fullmatch(word):
            raise Refusal(
                f"python {word} shuts the launcher out; drop the flag, or call "
                "snes_nlkrylov.install() in the script"
            )
