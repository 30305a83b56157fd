"""Take a finite-element workload through its solves, by a loop over a SNES or by a TS."""

import contextlib
import time
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

PREFIX = "fem_"
EVENTS = {
    "residuals": "SNESFunctionEval",
    "assemblies": "SNESJacobianEval",
    "set-ups": "PCSetUp",
    "applications": "PCApply",
}


@dataclass
class Run:
    """The same on every rank."""

    #: Processor time of the solves alone, on the slowest rank.
    seconds: float
    #: By the names in EVENTS.
    counts: dict
    iterations: int
    #: False if a solve failed, or the run was cut off.
    converged: bool
    solution: np.ndarray


class _Loop:
    def __init__(self, workload):
        self.schedule = workload.schedule
        self.problem = petsc.NonlinearProblem(
            workload.residual,
            workload.unknown,
            bcs=list(workload.conditions),
            P=workload.preconditioner,
            petsc_options_prefix=PREFIX,
        )
        if workload.modes:
            self.problem.A.setNearNullSpace(_span(workload.unknown.function_space, workload.modes))
        self.snes, self.iterations = self.problem.solver, 0
        self.snes.setFromOptions()
        if self.snes.ksp.pc.getType() == PETSc.PC.Type.FIELDSPLIT:
            self.snes.ksp.pc.setFieldSplitIS(*_fields(workload.unknown.function_space))

    def solve(self, late):
        for _ in self.schedule:
            self.problem.solve()
            self.iterations += self.snes.getIterationNumber()
            if self.snes.getConvergedReason() <= 0 or late():
                return False
        return True

    def close(self):
        self.snes.destroy()


def _fields(space):
    """The name and the owned rows of each field of a mixed space."""
    first, end = space.dofmap.index_map.local_range
    for field in range(space.num_sub_spaces):
        rows = first + np.unique(space.sub(field).dofmap.list).astype(PETSc.IntType)
        yield str(field), PETSc.IS().createGeneral(rows[rows < end], space.mesh.comm)


def _span(space, modes):
    functions = [fem.Function(space) for _ in modes]
    for function, mode in zip(functions, modes):
        function.interpolate(mode)
    la.orthonormalize([function.x for function in functions])
    # Copies, because the functions own their vectors' memory.
    return PETSc.NullSpace().create(vectors=[f.x.petsc_vec.copy() for f in functions])


class _Integrator:
    """For workloads with natural boundary conditions only."""

    def __init__(self, workload):
        self.unknown, self.rate, form = workload.unknown, workload.rate, workload.residual
        space = self.unknown.function_space
        self.shift, trial = fem.Constant(space.mesh, 0.0), ufl.TrialFunction(space)
        stiffness, mass = (ufl.derivative(form, by, trial) for by in (self.unknown, self.rate))
        self.residual, self.jacobian = fem.form(form), fem.form(stiffness + self.shift * mass)
        self.x, self.f = petsc.create_vector(space), petsc.create_vector(space)
        self.matrix = petsc.create_matrix(self.jacobian)
        self.ts = PETSc.TS().create(space.mesh.comm)
        self.ts.setOptionsPrefix(PREFIX)
        self.ts.setIFunction(self._residual, petsc.create_vector(space))
        self.ts.setIJacobian(self._jacobian, self.matrix)
        self.ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        self.ts.setErrorIfStepFails(False)
        self.ts.setMaxSNESFailures(100)
        self.ts.setFromOptions()
        self.snes, self.iterations = self.ts.getSNES(), 0

    @staticmethod
    def _load(vector, function):
        function.x.array[: vector.getLocalSize()] = vector.array_r
        function.x.scatter_forward()

    def _residual(self, ts, t, x, rate, f):
        self._load(x, self.unknown)
        self._load(rate, self.rate)
        with self.f.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self.f, self.residual)
        self.f.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.f.copy(f)

    def _jacobian(self, ts, t, x, rate, shift, J, P):
        self._load(x, self.unknown)
        self._load(rate, self.rate)
        self.shift.value = shift
        P.zeroEntries()
        petsc.assemble_matrix(P, self.jacobian)
        P.assemble()
        if J != P:
            J.assemble()

    def solve(self, late):
        self.unknown.x.petsc_vec.copy(self.x)
        self.ts.solve(self.x)
        self._load(self.x, self.unknown)
        self.iterations = self.ts.getSNESIterations()
        return self.ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_TIME

    def close(self):
        for thing in self.snes, self.ts, self.matrix, self.x, self.f:
            thing.destroy()


@contextlib.contextmanager
def _options(text):
    """They stay for the whole run, because GAMG's levels and MUMPS read theirs at set-up."""
    database = PETSc.Options()
    before = database.getAll()
    database.prefixPush(PREFIX)
    database.insertString(text)
    database.prefixPop()
    try:
        yield
    finally:
        for name in database.getAll().keys() - before.keys():
            del database[name]


def _counts():
    return {name: PETSc.Log.Event(event).getPerfInfo()["count"] for name, event in EVENTS.items()}


def solve(workload, text, patience=None):
    """`text` holds PETSc options. The run is cut off after `patience` seconds."""
    comm = MPI.COMM_WORLD
    PETSc.Log.begin()

    def elapsed():
        return comm.allreduce(time.process_time() - began, MPI.MAX)

    def late():
        return patience is not None and elapsed() > patience

    def cut_off(snes, iteration, norm):
        if late():
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)

    kind = _Loop if workload.rate is None else _Integrator
    with _options(text), contextlib.closing(kind(workload)) as driver:
        if patience is not None:
            driver.snes.setMonitor(cut_off)
        comm.Barrier()
        before, began = _counts(), time.process_time()
        converged = driver.solve(late) and not late()
        seconds = elapsed()
        counts = {name: count - before[name] for name, count in _counts().items()}
    solution = np.concatenate(comm.allgather(workload.unknown.x.petsc_vec.array_r))
    return Run(seconds, counts, driver.iterations, converged, solution)
