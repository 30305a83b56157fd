"""Sparse models with known roots, and a program around them that counts what it is asked for.

Every rank evaluates the whole model and keeps its own rows, so all ranks assert the same things.
"""

import ctypes
import re
from ctypes import CFUNCTYPE, byref, c_int, c_void_p

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import SHORTCUTS, WORLD, flags, keep, options

LIBRARY = ctypes.PyDLL(PETSc.__file__)
Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real = np.ctypeslib.as_ctypes_type(PETSc.RealType)
#: The C type of a callback with three pointers, such as one that computes bounds.
THREE_POINTERS = CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)

FACTOR = "-pc_type lu" if WORLD.size == 1 else "-pc_type redundant"
LU = f"-ksp_type preonly {FACTOR}"
ILU = "-pc_type ilu" if WORLD.size == 1 else "-pc_type bjacobi"
JACOBI = "-pc_type jacobi"
GAMG = "-pc_type gamg"
PCS = {"lu": LU, "ilu": ILU, "jacobi": JACOBI, "gamg": GAMG}
FULL_STEPS = "-snes_linesearch_type basic"
TIGHT = "-snes_rtol 1e-10 -snes_stol 0"


def call(name, *arguments):
    """PETSc's C interface, as a shared library of the application's would use it."""
    handles = (c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    if code := getattr(LIBRARY, name)(*handles):
        raise PETSc.Error(code)


def get(name, kind, owner):
    value = kind()
    call(name, owner, byref(value))
    return value.value


def whole(vec):
    return np.concatenate(vec.comm.tompi4py().allgather(vec.array_r))


def fill(vec, values):
    vec.array[:] = np.broadcast_to(values, vec.size)[slice(*vec.getOwnershipRange())]
    return vec


def fill_matrix(matrix, values):
    rows = sparse.csr_matrix(values)[slice(*matrix.getOwnershipRange())]
    matrix.zeroEntries()
    matrix.setValuesCSR(*(i.astype(PETSc.IntType) for i in (rows.indptr, rows.indices)), rows.data)
    matrix.assemble()


def new_matrix(like, values):
    matrix = PETSc.Mat().createAIJ((like.getSizes(),) * 2, nnz=(9, 9), comm=like.comm)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    fill_matrix(matrix, values)
    return matrix


def error(x, truth):
    return np.abs(x - truth).max() / np.abs(truth).max()


def printed(capfd):
    """What PETSc has printed since the last look, on every rank."""
    ctypes.CDLL(None).fflush(None)
    return WORLD.tompi4py().bcast(capfd.readouterr().out)


def level_of(program, capfd):
    printed(capfd)
    program.snes.view()
    return re.search(r"level: (\w+), as (.*)", printed(capfd)).groups()


def event_count(name):
    """How often this process has had an event of PETSc's log so far."""
    PETSc.Log.begin()
    return PETSc.Log.Event(name).getPerfInfo()["count"]


def factorisations():
    """Those of LU and ILU."""
    return event_count("MatLUFactorNum")


class Reaction:
    """rows·(g(u) - g(root)) with g = -h²Δu + wind + rate·h²·eᵘ on n by n points.

    g is convex and monotone, so Newton finds the only root from anywhere. Attributes may be
    changed between solves.
    """

    def __init__(self, n=14, rate=30.0, wind=0.0, rows=1.0):
        self.h, self.rate, self.rows = 1 / (n + 1), rate, rows
        line = sparse.diags([-1 - wind, 2 + wind, -1.0], [-1, 0, 1], (n, n))
        self.A = sparse.kronsum(line, line, "csr")
        self.X, self.Y = (a.ravel() for a in np.meshgrid(*[self.h * np.arange(1, n + 1)] * 2))
        self.root = 20 * self.X * (1 - self.X) * self.Y * (1 - self.Y) * (1 + self.X)
        self.start = np.zeros(n * n)
        self.edge = np.minimum.reduce([self.X, 1 - self.X, self.Y, 1 - self.Y]) < 1.5 * self.h

    def g(self, u):
        with np.errstate(over="ignore"):
            return self.A @ u + self.rate * self.h**2 * np.exp(u)

    def f(self, u):
        return self.rows * (self.g(u) - self.g(self.root))

    def jacobian(self, u):
        J = self.A + sparse.diags(self.rate * self.h**2 * np.exp(u))
        return sparse.diags(np.broadcast_to(self.rows, len(u))) @ J


class Model:
    def __init__(self, f, jacobian, start, root=None):
        self.f, self.jacobian, self.start, self.root = f, jacobian, start, root


class Program:
    """An application. `method` is as in `support.solve`, and `prepare` runs after the options."""

    def __init__(self, model, text="", method="GCRO", assembled=True, prepare=None, **layout):
        self.model, self.text, self.assembled = model, text, assembled
        #: The points at which the residual and the Jacobian were asked for.
        self.residuals, self.assemblies = [], []
        #: Runs at the end of the Jacobian callback.
        self.after_assembly = lambda: None
        self.snes = keep(PETSc.SNES().create(layout.get("comm", WORLD)))
        self.attach(**layout)
        if isinstance(method, str):
            self.configure(f"{flags(method)} {text}")
        else:
            self.snes.setType("python")
            self.snes.setPythonContext(method)
            self.configure(f"{SHORTCUTS} {text}")
        if prepare:
            prepare(self)

    def attach(self, comm=WORLD, block=1, dm=None):
        if dm:
            self.snes.setDM(dm)
            self.vec = dm.createGlobalVec()
        else:
            self.vec = PETSc.Vec().create(comm)
            self.vec.setSizes(len(self.model.start), block)
            self.vec.setUp()
        fill(self.vec, self.model.start)
        self.snes.setFunction(self.residual, self.vec.duplicate())
        if self.assembled:
            self.replace_matrix()

    def replace_matrix(self):
        self.matrix = new_matrix(self.vec, self.model.jacobian(self.x))
        self.snes.setJacobian(self.assemble, self.matrix, self.matrix)

    def configure(self, text):
        with options(text):
            self.snes.setFromOptions()

    def use_pc(self, context):
        self.ksp.getPC().setType("python")
        self.ksp.getPC().setPythonContext(context)

    def residual(self, snes, x, f):
        self.residuals.append(whole(x))
        fill(f, self.model.f(self.residuals[-1]))

    def assemble(self, snes, x, J, P):
        self.assemblies.append(whole(x))
        fill_matrix(P, self.model.jacobian(self.assemblies[-1]))
        if J != P:
            J.assemble()
        self.after_assembly()

    def solve(self, start=None):
        """Go on from the last answer, unless a start is given."""
        if start is not None:
            fill(self.vec, start)
        self.snes.setConvergenceHistory(20_000, reset=True)
        # The parts of a composite PC read their options when they are set up.
        with options(self.text):
            self.snes.solve(None, self.vec)
        self.reason, self.iterations = self.snes.getConvergedReason(), self.snes.its
        return self

    def vector(self, values):
        return fill(self.vec.duplicate(), values)

    def adjoint_error(self):
        """Of a transposed solve with the SNES's KSP, against the Jacobian at the answer."""
        load, adjoint = np.linspace(1, 2, self.vec.size), self.vector(0)
        with options(self.text):
            self.ksp.solveTranspose(self.vector(load), adjoint)
        return error(whole(adjoint), spsolve(self.model.jacobian(self.x).T.tocsc(), load))

    def assert_solved(self, tolerance=1e-7):
        assert self.reason > 0
        assert self.error <= tolerance

    @property
    def x(self):
        return whole(self.vec)

    @property
    def error(self):
        return error(self.x, self.model.root)

    @property
    def ksp(self):
        return self.snes.getKSP()

    @property
    def solver(self):
        return self.snes.getPythonContext()


def ours_and_newton(run):
    """The outcomes of `run(method)`."""
    return run("GCRO"), run("newtonls")


def whole_matrix(matrix):
    indptr, indices, values = matrix.getValuesCSR()
    rows = sparse.csr_matrix((values, indices, indptr), (len(indptr) - 1, matrix.size[1]))
    return sparse.vstack(matrix.comm.tompi4py().allgather(rows), "csc")


class CountingPC:
    """An exact solve with the matrix as it was at the last set-up."""

    set_ups = applications = 0

    def setUp(self, pc):
        self.set_ups += 1
        self.matrix = whole_matrix(pc.getOperators()[1])

    def apply(self, pc, r, z):
        self.applications += 1
        fill(z, spsolve(self.matrix, whole(r)))


def implicit_stepper(model, text, method="GCRO", watch=lambda u: None):
    """Backward Euler for h²·u' + f(u) = 0, and its state. `watch` sees each residual's point."""
    u = fill(PETSc.Vec().createMPI(len(model.start)), model.start)
    mass = model.h**2 * sparse.identity(u.size)

    def residual(ts, t, x, rate, f):
        watch(whole(x))
        fill(f, mass @ whole(rate) + model.f(whole(x)))

    def jacobian(ts, t, x, rate, shift, J, P):
        fill_matrix(P, shift * mass + model.jacobian(whole(x)))

    ts = keep(PETSc.TS().create())
    ts.setType("beuler")
    ts.setIFunction(residual, u.duplicate())
    ts.setIJacobian(jacobian, new_matrix(u, model.jacobian(model.start)))
    ts.setMaxTime(1e30)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    with options(f"{flags(method)} {text}"):
        ts.setFromOptions()
    return ts, u


def march(ts, u, lengths):
    ts.setTimeStep(lengths[0])
    ts.setMaxSteps(len(lengths))
    ts.setPostStep(lambda ts: ts.setTimeStep(lengths[ts.getStepNumber() % len(lengths)]))
    ts.solve(u)
    assert (ts.getStepNumber(), ts.getSNESFailures()) == (len(lengths), 0)
    return whole(u)
