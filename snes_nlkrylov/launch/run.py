"""Checks a command, and starts it in an environment that brings our solver into its processes."""

import json
import os
import re
import select
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from itertools import takewhile
from typing import Any, NoReturn

from . import compiled
from .early import PLAN, PLAN_VARIABLE, is_first_rank

NO_PETSC = (
    "no solve was served, as no process on this machine started PETSc with our environment. "
    "The program does not use PETSc, or replaces PYTHONPATH or PETSC_OPTIONS, or runs python -I."
)
_STARTUP = os.path.join(os.path.dirname(__file__), "startup")
#: Open MPI passes on to other machines only the variables that this one lists.
_FORWARDED = "OMPI_MCA_mca_base_env_list"
_MPIEXEC = re.compile(r"(mpiexec|mpirun|orterun)(\.openmpi)?$")
#: Python's own flags end at -c, -m or the script.
_PYTHON_FLAG = re.compile(r"-(?![cm]$)")
#: Under these flags Python reads no PYTHONPATH, or no sitecustomize.
_ISOLATING = re.compile(r"-[bBdiOPqsuvx]*[EIS][A-Za-z]*")
#: How often a waiting process looks for a file. It notices the program's end at once.
POLL_SECONDS = 0.1


class Refusal(Exception):
    """A command that cannot be run, with the exit status that a shell would give."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


class Launch:
    """A command that has passed the checks that can be made before it runs."""

    def __init__(self, command: list[str], method: str = "GCRO", options: str | None = None):
        self.command, self.method = command, method
        self.options_file = "" if options is None else _readable(options)
        self.executable = _find(command[0])
        try:
            self._libraries = compiled.libraries_of_petsc4py()
        except ImportError as error:
            raise Refusal(f"{sys.executable} cannot import petsc4py: {error}") from None
        self._is_compiled = _check_program(command, self._libraries)

    def environment(self, marker: str = "", options: str = "", **more: Any) -> dict[str, str]:
        """The program deletes the file `marker` when it starts PETSc. `more` goes into the plan."""
        # PETSc starts Python in a compiled program, and asks this command where its library is.
        option = f'-python "{_quoted(sys.executable)} -I -S {_quoted(compiled.__file__)} $PPID"'
        path = [folder for folder in sys.path[1:] if os.path.isabs(folder)]
        more.update(method=self.method, path=path, libraries=self._libraries, marker=marker)
        more["options_file"] = self.options_file
        # A script under `compare` or `tune` may have `run` inside. The trial goes on through it.
        if "recording" in PLAN and "recording" not in more:
            more["recording"] = PLAN["recording"]
            more["options_file"] = PLAN["options_file"] or self.options_file
        users_options = os.environ.get("PETSC_OPTIONS", "").replace(option, "")
        ours = {
            PLAN_VARIABLE: json.dumps({"python_option": option, **more}),
            "PETSC_OPTIONS": " ".join(filter(None, [option, users_options, options])),
            "PYTHONPATH": os.pathsep.join(filter(None, [_STARTUP, os.environ.get("PYTHONPATH")])),
        }
        if self._is_compiled:
            # That interpreter looks for its standard library beside the first python3 on PATH.
            ours["PATH"], home = os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable)
            if os.path.dirname(shutil.which("python3") or "") != home:
                ours["PATH"] = os.pathsep.join([home, ours["PATH"]])
        # Open MPI 4 refuses its list of variables beside the flag -x, which a script could hide.
        has_mpiexec = any(_MPIEXEC.match(os.path.basename(word)) for word in self.command)
        if has_mpiexec and not {"-x", "--x"} & set(self.command):
            names = filter(None, [os.environ.get(_FORWARDED), *ours])
            ours[_FORWARDED] = os.environ.get(f"{_FORWARDED}_delimiter", ";").join(names)
        return {**os.environ, **ours}


def _quoted(path: str) -> str:
    """For a shell, by way of PETSc, which ends a value at any " and expands any ${."""
    for text, spelling in ("'", r"'\''"), ('"', r"'$(printf '\42')'"), ("${", "$''{"):
        path = path.replace(text, spelling)
    return f"'{path}'"


def _readable(path: str) -> str:
    """The full path, since the program may change its folder."""
    try:
        with open(path, "rb"):
            return os.path.abspath(path)
    except OSError as error:
        raise Refusal(f"--options {path}: {error.strerror}") from None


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


def _check_program(command: list[str], libraries: list[str]) -> bool:
    """Whether the program, which may follow mpiexec and the like, is a compiled one with PETSc."""
    for position, word in enumerate(command):
        # mpiexec also finds a program in the present folder.
        path = shutil.which(word) or shutil.which(os.path.join(os.curdir, word)) or ""
        if re.fullmatch(r"python[\d.]*", os.path.basename(path)):
            flags = takewhile(_PYTHON_FLAG.match, command[position + 1 :])
            if flag := next(filter(_ISOLATING.fullmatch, flags), None):
                advice = "drop the flag, or call snes_nlkrylov.install() in the script"
                raise Refusal(f"python {flag} shuts the launcher out; {advice}")
            return False
        if complaint := compiled.check_binary(path, libraries):
            raise Refusal(complaint)
        if complaint is not None:
            return True
    return False


def run(launch: Launch) -> NoReturn:
    """This process becomes the program, so that streams, signals and status are the program's."""
    # srun starts its processes on other machines, which cannot reach the marker.
    is_local = os.path.basename(launch.executable) != "srun"
    marker = _watch_for_petsc() if is_first_rank() and is_local else ""
    environment = launch.environment(marker)
    # Python ignores these, and the program would inherit that.
    for number in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(number, signal.SIG_DFL)
    with suppress(OSError):
        os.execve(launch.executable, launch.command, environment)
    # A shell also runs a script that has no #! line, or else says what is wrong.
    os.execve("/bin/sh", ["sh", "-c", 'exec "$@"', "sh", *launch.command], environment)


def _watch_for_petsc() -> str:
    """Make the marker, and a process that warns if it is still there when the program ends.

    A process that starts PETSc deletes the marker, and itself reports if nothing was served.
    """
    try:
        descriptor, marker = tempfile.mkstemp(prefix="nlkrylov-")
    except OSError:
        return ""
    os.close(descriptor)
    # The pipe closes when the program ends.
    programs_end, held_by_program = os.pipe()
    if child := os.fork():
        os.waitpid(child, 0)
        os.set_inheritable(held_by_program, True)
        return marker
    try:
        # The watcher is no child of the program, and gets none of its signals.
        os.setsid()
        if not os.fork():
            os.dup2(programs_end, 0)
            os.close(1)
            os.closerange(3, max(programs_end, held_by_program) + 1)
            while os.path.exists(marker):
                if select.select([0], [], [], POLL_SECONDS)[0]:
                    os.unlink(marker)
                    os.write(2, f"nlkrylov: {NO_PETSC}\n".encode())
    finally:
        os._exit(0)
