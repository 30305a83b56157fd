"""Ways to run a solve, in this process or in others."""

import gc
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc
from problems.bratu import Bratu
from problems.hard_starts import SmallSystem
from problems.options import temporary_options as options

ROOT = Path(__file__).parents[1]
TIME_OUT = 150
NESTED = ["GMRESR", "GCRO", "LGMRES"]
METHODS = ["GCR", *NESTED]
PAPER = "-snes_nlkrylov_preset paper"
SHORTCUTS = "-snes_nlkrylov_level shortcuts"
WORLD = PETSc.COMM_WORLD
Reason = PETSc.SNES.ConvergedReason
NOT_FINITE = getattr(Reason, "DIVERGED_FUNCTION_NANORINF", None) or Reason.DIVERGED_FNORM_NAN

every_method = pytest.mark.parametrize("method", [*METHODS, "Orthomin"])
both_presets = pytest.mark.parametrize("preset", ["", PAPER], ids=["default", "paper"])

_solvers = []


def flags(method="GCRO", prefix="", level="shortcuts"):
    """The problems here are small, so without a level they would get PETSc's code alone."""
    if method.islower():
        return f"-{prefix}snes_type {method}"
    words = "snes_type python", f"snes_python_type snes_nlkrylov.{method}"
    return " ".join(f"-{prefix}{word}" for word in (*words, f"snes_nlkrylov_level {level}"))


def paper(m, k):
    return f"{PAPER} -snes_nlkrylov_m {m} -snes_nlkrylov_k {k}"


def keep(solver):
    """Have a SNES or TS destroyed after the test, at the same point on all ranks."""
    _solvers.append(solver)
    return solver


def destroy_solvers():
    while _solvers:
        _solvers.pop().destroy()


@dataclass
class Result:
    snes: PETSc.SNES
    vec: PETSc.Vec
    x: np.ndarray
    reason: int
    iterations: int
    evaluations: int
    norms: np.ndarray

    @property
    def solver(self):
        return self.snes.getPythonContext()


def solve_with(snes, problem, b=None, x=None):
    x = problem.start() if x is None else x
    problem.evaluations = 0
    snes.setConvergenceHistory(20_000, reset=True)
    snes.solve(b, x)
    x = snes.getSolution()
    problem.follow(snes)
    counts = snes.getConvergedReason(), snes.getIterationNumber(), problem.evaluations
    return Result(snes, x, problem.gather(x), *counts, snes.getConvergenceHistory()[0].copy())


def solve(problem, text="", method="GCRO", jacobian="differences", prepare=None, b=None, x=None):
    """`method` is one of our classes, a PETSc type, or an instance. `prepare` gets the SNES."""
    snes = keep(problem.create_snes(jacobian))
    if not isinstance(method, str):
        snes.setType("python")
        snes.setPythonContext(method)
    with options(f"{flags(method) if isinstance(method, str) else SHORTCUTS} {text}"):
        snes.setFromOptions()
        if prepare:
            prepare(snes)
        return solve_with(snes, problem, b, x)


def newton_root(problem, jacobian="assembled", b=None):
    text = "-snes_rtol 1e-12 -snes_stol 0 -ksp_rtol 1e-10 -ksp_gmres_restart 200"
    text += " -snes_mf" * (jacobian == "differences")
    result = solve(problem, text, "newtonls", jacobian, b=b)
    assert result.reason > 0
    return result.x


def assert_root(result, expected, tolerance=1e-7):
    assert result.reason > 0
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=tolerance)


class Dense(SmallSystem):
    """A small system with its Jacobian, a function of x that gives a NumPy matrix."""

    def __init__(self, function, derivative, x0, comm=None):
        super().__init__(function, x0, comm)
        self.derivative = derivative

    def product(self, x, v, out):
        image = self.derivative(self.gather(x)) @ self.gather(v)
        out.array[:] = image[slice(*out.getOwnershipRange())]

    def assemble(self, x, J, P):
        first, last = P.getOwnershipRange()
        rows = self.derivative(self.gather(x))[first:last]
        P.setValues(range(first, last), range(len(self.x0)), rows)
        P.assemble()
        J.assemble()

    def create_snes(self, jacobian="differences"):
        snes = super().create_snes("differences" if jacobian == "assembled" else jacobian)
        if jacobian == "assembled":
            self.matrix = PETSc.Mat().createAIJ(len(self.x0), nnz=len(self.x0), comm=self.comm)
            self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            snes.setJacobian(self._assemble, self.matrix)
        return snes


def bratu(comm=None):
    return Bratu(17, 5.0, 0.0, comm=comm)


def linear(A, b, comm=None):
    return Dense(lambda x: A @ x - b, lambda x: A, np.zeros(len(b), A.dtype), comm)


def cubic(n=12, seed=0, comm=None):
    """A(x - r) + x³ - r³, which is monotone, so that r is its only root. Returns it and r."""
    generator = np.random.default_rng(seed)
    root, noise = generator.uniform(-1, 1, n), generator.normal(size=(n, n)) / np.sqrt(n)
    A = np.diag(generator.uniform(0.5, 5, n)) + noise - noise.T
    functions = lambda x: A @ (x - root) + x**3 - root**3, lambda x: A + np.diag(3 * x * x)
    return Dense(*functions, np.full(n, 2.0), comm), root


@contextmanager
def raises(kind, match):
    """Recent petsc4py hands the caller a PETSc.Error whose cause is the exception."""
    # petsc4py loses the exception if the collector frees one of its objects on the way out.
    with pytest.raises((kind, PETSc.Error)) as caught, ExitStack() as stack:
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        yield caught
    error = caught.value
    if isinstance(error, PETSc.Error) and PETSc.Sys.getVersion() >= (3, 19):
        error = error.__cause__
    assert isinstance(error, kind), repr(caught.value)
    assert match in str(error)


def need(condition, what):
    """Skip where a user's machine lacks something. CI lists what it must not lack."""
    if not condition:
        required = os.environ.get("NLKRYLOV_TESTS_REQUIRE", "").split()
        (pytest.fail if what in required else pytest.skip)(f"this environment has no {what}")


def launch(ranks, *command, status=0, **keywords):
    """Run a program under mpiexec and return its output. A `status` of None is any failure."""
    words = [w for c in command for w in (shlex.split(c) if isinstance(c, str) else [str(c)])]
    # os.environ lacks what MPI_Init has put into this process's real environment.
    keywords = {"env": dict(os.environ), "cwd": ROOT, **keywords}
    with subprocess.Popen(
        ["mpiexec", "-n", str(ranks), *words],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **keywords,
    ) as process:
        try:
            output = process.communicate(timeout=TIME_OUT)[0]
        finally:
            process.terminate()  # unlike a kill, this reaches the ranks
    assert process.returncode != 0 if status is None else process.returncode == status, output
    return output


def python(ranks, *arguments, **keywords):
    return launch(ranks, Path(sys.executable), *arguments, **keywords)


def script(ranks, folder, source, *arguments, **keywords):
    """Run Python source that may import the examples and this module."""
    path = folder / "script.py"
    path.write_text(source)
    search_path = [ROOT / "examples", ROOT / "tests", os.environ.get("PYTHONPATH", "")]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, search_path))}
    return python(ranks, path, *arguments, env=env, **keywords)
