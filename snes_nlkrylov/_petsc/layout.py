"""The fields that a SNES type needs, and that PETSc offers only to types written in C."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int64, c_void_p

from petsc4py import PETSc

from .calls import Int, Real, call
from .fields import Field, Scratch


def _pointer(scratch: Scratch, name: str, *rest: None) -> Field:
    field = scratch.behind_setter(name, lambda mark: call(name, scratch.obj, mark, *rest))
    field.write(scratch.obj, None)
    return field


def _monitor(ksp: PETSc.KSP, function: c_void_p) -> None:
    call("KSPMonitorCancel", ksp)
    call("KSPMonitorSet", ksp, function, None, None)


@contextmanager
def _unlogged() -> Iterator[None]:
    """The solves that find a field are not the application's, so -log_view must not count them."""
    names = "SNESSolve", "SNESFunctionEval", "SNESJacobianEval", "KSPSolve", "PCSetUp", "PCApply"
    events = [PETSc.Log.Event(name) for name in names]
    for event in events:
        event.deactivate()
    try:
        yield
    finally:
        for event in events:
            event.activate()


class Layout:
    """Where each of those fields lies, in this build of PETSc."""

    def __init__(self) -> None:
        for kind, find in (PETSc.SNES, self._snes), (PETSc.KSP, self._ksp), (PETSc.PC, self._pc):
            scratch = Scratch(kind)
            find(scratch)
            scratch.obj.destroy()
        self._operations()
        # Old versions hang their Eisenstat-Walker hooks on every SNES's KSP.
        snes = PETSc.SNES().create(PETSc.COMM_SELF)
        self.stock_hooks = {None, *(hook.read(snes.getKSP()) for hook in self.ksp_hooks)}
        snes.destroy()

    def _snes(self, scratch: Scratch) -> None:
        snes = scratch.obj
        self.linear_iterations = scratch.behind_getter("SNESGetLinearSolveIterations", Int)
        self.linear_failures = scratch.behind_getter("SNESGetLinearSolveFailures", Int)
        self.step_failures = scratch.behind_getter("SNESGetNonlinearStepFailures", Int)
        self.solution_norm = scratch.behind_getter("SNESGetSolutionNorm", Real)
        self.update_norm = scratch.behind_getter("SNESGetUpdateNorm", Real)
        name = "SNESSetConvergenceTest"
        self.test = scratch.behind_setter(name, lambda mark: call(name, snes, mark, None, None))
        self._jacobian(scratch)
        self.update_hook = _pointer(scratch, "SNESSetUpdate")
        self.bounds_callback = _pointer(scratch, "SNESVISetComputeVariableBounds")
        self.function_domain_error, self.jacobian_domain_error = (
            scratch.behind_flag(name, functools.partial(call, name, snes))
            for name in ("SNESSetFunctionDomainError", "SNESSetJacobianDomainError")
        )
        f, a, b = vectors = [PETSc.Vec().createSeq(2, comm=PETSc.COMM_SELF) for _ in range(3)]
        name, handles = "SNESSetFunction", (a.handle, f.handle)
        self.function_vector = scratch.behind_setter(
            name, lambda vec: call(name, snes, vec, None, None), handles
        )
        name = "SNESSetInitialFunction"
        self.has_initial_function = scratch.behind_flag(name, lambda: call(name, snes, a))
        name, handles = "SNESVISetVariableBounds", (a.handle, b.handle)
        self.bounds_are_given = scratch.behind_flag(name, lambda: call(name, snes, f, f), f.handle)
        self.bounds = (
            scratch.behind_setter(name, lambda vec: call(name, snes, vec, f), handles),
            scratch.behind_setter(name, lambda vec: call(name, snes, f, vec), handles),
        )
        for field in self.bounds:
            call("VecDestroy", byref(c_void_p(field.read(snes))))
            field.write(snes, None)
        for vec in vectors:
            vec.destroy()

    def _jacobian(self, scratch: Scratch) -> None:
        name, matrices = "SNESSetJacobian", [PETSc.Mat().create(PETSc.COMM_SELF) for _ in range(2)]
        self.operator = scratch.behind_setter(
            name,
            lambda mat: call(name, scratch.obj, mat, None, None, None),
            (matrices[0].handle, matrices[1].handle),
        )
        for mat in matrices:
            mat.destroy()

    def _ksp(self, scratch: Scratch) -> None:
        ksp = scratch.obj
        self.total_iterations = scratch.behind_getter("KSPGetTotalIterations", Int)
        self.ksp_hooks = [_pointer(scratch, f"KSPSet{when}Solve", None) for when in ("Pre", "Post")]
        self.ksp_monitor = scratch.behind_setter("KSPMonitorSet", functools.partial(_monitor, ksp))

    def _operations(self) -> None:
        """The functions that SNESSolve and KSPSolve call, found by solving 1·x = 1."""
        snes, ksp = Scratch(PETSc.SNES), Scratch(PETSc.KSP)
        one = PETSc.Mat().createAIJ(1, nnz=1, comm=PETSc.COMM_SELF)
        one.setValue(0, 0, 1.0)
        one.assemble()
        x, b = one.createVecs()
        b.set(1.0)
        # Under this prefix no option of the user's applies to them.
        snes.obj.setOptionsPrefix("nlkrylov_scratch_")
        snes.obj.setKSP(ksp.obj)
        snes.obj.setFunction(lambda _, x, f: x.copy(f), f := x.duplicate())
        snes.obj.setJacobian(lambda *_: None, one)
        ksp.obj.setOptionsPrefix("nlkrylov_scratch_")
        ksp.obj.setOperators(one)
        ksp.obj.getPC().setType("none")
        with _unlogged():
            self.ksp_solve = ksp.behind_operation(
                "KSPSolve", lambda: ksp.obj.setType("preonly"), lambda: ksp.obj.solve(b, x)
            )
            self.snes_solve = snes.behind_operation(
                "SNESSolve", lambda: snes.obj.setType("ksponly"), lambda: snes.obj.solve(b, x)
            )
            self._set_up_state(one)
        for obj in snes.obj, ksp.obj, one, x, b, f:
            obj.destroy()

    def _set_up_state(self, matrix: PETSc.Mat) -> None:
        """The state that the matrix had when a PC was last set up for it."""
        scratch = Scratch(PETSc.PC)
        scratch.obj.setType("none")
        scratch.obj.setOperators(matrix)

        def set_up_at(state: c_int64) -> None:
            matrix.stateSet(state.value)
            scratch.obj.setUp()

        self.set_up_state = scratch.behind_setter("PCSetUp", set_up_at, kind=c_int64)
        scratch.obj.destroy()

    def _pc(self, scratch: Scratch) -> None:
        scratch.obj.setType("shell")
        self.pc_hooks = [
            scratch.behind_wrapper(name, functools.partial(call, name, scratch.obj))
            for name in ("PCShellSetPreSolve", "PCShellSetPostSolve")
        ]


@functools.cache
def layout() -> Layout:
    return Layout()
