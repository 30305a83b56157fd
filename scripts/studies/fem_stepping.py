"""Take a finite-element workload through its solves, by a loop over a SNES or by a TS."""

import contextlib
import re
import time

import numpy as np
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems.options import temporary_options

from .race import Run
from .solving import TOLERANCES

PREFIX = "fem_"


class _Loop:
    """Solves once for each item of the workload's schedule."""

    def __init__(self, workload):
        self.schedule = workload.schedule
        self.problem = petsc.NonlinearProblem(
            workload.residual,
            workload.unknown,
            bcs=list(workload.conditions),
            P=workload.preconditioner,
            petsc_options_prefix=PREFIX,
        )
        self.snes, self.iterations = self.problem.solver, 0
        self.snes.setFromOptions()
        equip(workload, self.problem.A, self.snes.ksp.pc)
        if PETSc.Options(PREFIX).hasName("snes_mf_operator"):
            self.conditions = list(workload.conditions)
            self.snes.setJacobian(self._assemble_for_pc, self.problem.A, self.problem.A)

    def _assemble_for_pc(self, snes, x, J, P):
        """DOLFINx's own callback would assemble into the differenced operator too."""
        problem = self.problem
        _load(x, problem.u)
        P.zeroEntries()
        petsc.assemble_matrix(P, problem.preconditioner or problem.J, bcs=self.conditions)
        P.assemble()
        J.assemble()

    def solve(self, end_lap):
        for _ in self.schedule:
            self.problem.solve()
            self.iterations += self.snes.getIterationNumber()
            if self.snes.getConvergedReason() <= 0 or not end_lap():
                return False
        return True

    def close(self):
        self.snes.destroy()


def _load(vector, function):
    function.x.array[: vector.getLocalSize()] = vector.array_r
    function.x.scatter_forward()


def equip(workload, matrix, pc):
    """Give the matrix the workload's near null space, and a field split its fields."""
    space = workload.unknown.function_space
    if workload.modes:
        matrix.setNearNullSpace(_span(space, workload.modes))
    if pc.getType() == PETSc.PC.Type.FIELDSPLIT:
        pc.setFieldSplitIS(*_fields(space))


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

    def _residual(self, ts, t, x, rate, f):
        _load(x, self.unknown)
        _load(rate, self.rate)
        with self.f.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self.f, self.residual)
        self.f.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self.f.copy(f)

    def _jacobian(self, ts, t, x, rate, shift, J, P):
        _load(x, self.unknown)
        _load(rate, self.rate)
        self.shift.value = shift
        P.zeroEntries()
        petsc.assemble_matrix(P, self.jacobian)
        P.assemble()
        if J != P:
            J.assemble()

    def solve(self, end_lap):
        self.unknown.x.petsc_vec.copy(self.x)
        self.ts.solve(self.x)
        _load(self.x, self.unknown)
        self.iterations = self.ts.getSNESIterations()
        return self.ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_TIME

    def close(self):
        for thing in self.snes, self.ts, self.matrix, self.x, self.f:
            thing.destroy()


def counts(events):
    """How often each of PETSc's events has happened since the first call of this function."""
    PETSc.Log.begin()
    return {name: PETSc.Log.Event(event).getPerfInfo()["count"] for name, event in events.items()}


def solve(workload, text, limit, events, monitor=None):
    """A Run in processor time on the slowest rank, or None. It uses the workload up.

    `text` overrides the workload's options. `monitor` is set on the KSP.
    """
    comm, laps = MPI.COMM_WORLD, []

    def elapsed():
        return comm.allreduce(time.process_time() - began, MPI.MAX)

    def end_lap():
        laps.append(elapsed())
        return laps[-1] <= limit.at(len(laps) - 1)

    def cut_off(snes, iteration, norm):
        if elapsed() > limit.at(len(laps)):
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)

    kind = _Loop if workload.rate is None else _Integrator
    text = re.sub(r"(?<!\S)-(?=[a-z])", f"-{PREFIX}", f"{TOLERANCES} {workload.options} {text}")
    # The options stay for the whole run, because GAMG's levels and MUMPS read theirs at set-up.
    with temporary_options(text), contextlib.closing(kind(workload)) as driver:
        if limit.seconds < np.inf:
            driver.snes.setMonitor(cut_off)
        if monitor:
            driver.snes.ksp.setMonitor(monitor)
        comm.Barrier()
        before, began = counts(events), time.process_time()
        if not driver.solve(end_lap) or (seconds := elapsed()) > limit.seconds:
            return None
        work = {name: count - before[name] for name, count in counts(events).items()}
    solution = np.concatenate(comm.allgather(workload.unknown.x.petsc_vec.array_r))
    return Run(seconds, work | {"iterations": driver.iterations}, solution, laps)
