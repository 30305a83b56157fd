"""PETSc's tutorials: building one, running it, and reading its -log_view."""

import functools
import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import petsc4py
from petsc4py import PETSc

_FOLDER = tempfile.TemporaryDirectory()


@functools.cache
def petsc_flags():
    """How to compile against the PETSc that petsc4py uses, or None."""
    config = petsc4py.get_config()
    package = Path(config["PETSC_DIR"], config["PETSC_ARCH"], "lib/pkgconfig/PETSc.pc")
    if not (package.exists() and shutil.which("pkg-config")):
        return None
    found = subprocess.check_output(["pkg-config", "--cflags", "--libs", package], text=True)
    return *found.split(), f"-Wl,-rpath,{package.parents[1]}"


def find(name):
    """The source of a SNES tutorial ("ex5") or of any other ("ts/tutorials/ex24.c"), or None."""
    path = name if Path(name).suffix else f"snes/tutorials/{name}.c"
    home = Path(petsc4py.get_config()["PETSC_DIR"])
    sources = (place / "src" / path for place in (home / "share/petsc/examples", home))
    return next(filter(Path.exists, sources), None)


def _compiler(source):
    return ["mpif90", "-ffree-line-length-none"] if source.suffix == ".F90" else ["mpicc"]


def can_compile(source):
    return bool(petsc_flags() and shutil.which(_compiler(source)[0]))


@functools.cache
def compile_program(source):
    """The executable of a C or Fortran file, given by its absolute Path."""
    # A folder each, since tutorials of different parts of PETSc share their names.
    program = Path(tempfile.mkdtemp(dir=_FOLDER.name), source.stem)
    command = [*_compiler(source), "-O2", source, "-o", program, *petsc_flags(), "-lm"]
    subprocess.run(command, check=True, cwd=program.parent, env=dict(os.environ))
    return program


def are_available():
    return bool((source := find("ex5")) and can_compile(source))


@functools.cache
def build(name):
    """The executable of the tutorial that `find` gives."""
    source = find(name)
    if not (source and can_compile(source)):
        raise SystemExit(f"this part needs a compiler, PETSc's headers and its tutorial {name}")
    return compile_program(source)


@dataclass
class Log:
    text: str

    @property
    def converged(self):
        return "Nonlinear solve converged" in self.text

    def _event(self, name, column):
        row = re.search(rf"^{name} .*", self.text, re.M)
        # Wide numbers run into the next column.
        return (
            float(re.findall(r"\d+\.\d+e[-+]\d\d|[\d.]+", row[0][len(name) :])[column])
            if row
            else 0
        )

    def count(self, event):
        return int(self._event(event, 0))

    def seconds(self, event="SNESSolve"):
        return self._event(event, 2)

    def reductions(self):
        return self._event("SNESSolve", 8)

    def number(self, pattern):
        return float(re.search(pattern, self.text)[1])


def run(name, text, ranks=1, time_out=None):
    """The Log of one run, which is empty if it was cut off."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [build(name), *text.split()]
    command += ["-log_view", "-snes_converged_reason"] + ["-python"] * ("python" in text)
    try:
        # os.environ lacks what MPI_Init has put into this process's real environment.
        done = subprocess.run(
            command, capture_output=True, text=True, env=dict(os.environ), timeout=time_out
        )
    except subprocess.TimeoutExpired:
        return Log("")
    return Log(done.stdout)


def run_for_root(name, text, time_out=None):
    """The Log, and the solution if the solve converged."""
    path = Path(_FOLDER.name, "root.dat")
    log = run(name, f"{text} -snes_view_solution binary:{path}", time_out=time_out)
    if not log.converged:
        return log, None
    return log, PETSc.Vec().load(PETSc.Viewer().createBinary(str(path), "r")).array.copy()
