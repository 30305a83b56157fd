"""PETSc's C tutorials: building one, running it, and reading its -log_view."""

import functools
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import petsc4py
from petsc4py import PETSc

_FOLDER = tempfile.TemporaryDirectory()


@functools.cache
def build(name):
    config = petsc4py.get_config()
    home, program = Path(config["PETSC_DIR"]), Path(_FOLDER.name, name)
    package = home / config["PETSC_ARCH"] / "lib/pkgconfig/PETSc.pc"
    sources = [p / f"src/snes/tutorials/{name}.c" for p in (home / "share/petsc/examples", home)]
    source = next(filter(Path.exists, sources), None)
    if not (source and package.exists()):
        raise SystemExit("this part needs PETSc's headers and tutorials, and this PETSc has none")
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", package], text=True)
    rpath = f"-Wl,-rpath,{package.parents[1]}"
    subprocess.run(
        ["mpicc", "-O2", source, "-o", program, *flags.split(), rpath, "-lm"], check=True
    )
    return program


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
