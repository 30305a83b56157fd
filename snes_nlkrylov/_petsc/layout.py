"""The fields that a SNES type needs, and that PETSc offers only to types written in C."""

from __future__ import annotations

import functools
from ctypes import byref, c_void_p

from petsc4py import PETSc

from .calls import Int, Real, call
from .fields import MARKS, Field, Scratch


def _pointer(scratch: Scratch, name: str, *rest: None) -> Field:
    field = scratch.behind_setter(name, lambda mark: call(name, scratch.obj, mark, *rest))
    field.write(scratch.obj, None)
    return field


class Layout:
    def __init__(self) -> None:
        for kind, find in (PETSc.SNES, self._snes), (PETSc.KSP, self._ksp), (PETSc.PC, self._pc):
            scratch = Scratch(kind)
            find(scratch)
            scratch.obj.destroy()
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
        self.history_length = scratch.behind_getter("SNESGetConvergenceHistory", Int, None, None)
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

        def set_monitors(*functions: c_void_p) -> None:
            call("KSPMonitorCancel", ksp)
            for function in functions:
                call("KSPMonitorSet", ksp, function, None, None)

        other = c_void_p(sum(MARKS))
        self.first_ksp_monitor = scratch.behind_setter("KSPMonitorSet", set_monitors)
        self.second_ksp_monitor = scratch.behind_setter(
            "KSPMonitorSet", lambda mark: set_monitors(other, mark)
        )

    def _pc_pattern(self, scratch: Scratch) -> None:
        pc, first = scratch.obj, PETSc.Mat().createAIJ(1, nnz=1, comm=PETSc.COMM_SELF)
        first.assemble()
        second = first.copy()
        first.stateSet(MARKS[0])
        pc.setType("none")
        pc.setOperators(first, first)
        set_ups = PETSc.Log.Event("PCSetUp")
        set_ups.deactivate()  # this one is not the application's
        pc.setUp()
        set_ups.activate()
        #: The nonzero state of the matrix at the last set-up. Another matrix makes it -1.
        self.pc_pattern = scratch.behind_reset(
            "PCSetOperators", lambda: pc.setOperators(second, second)
        )
        for mat in first, second:
            mat.destroy()

    def _pc(self, scratch: Scratch) -> None:
        self._pc_pattern(scratch)
        scratch.obj.setType("shell")
        self.pc_hooks = [
            scratch.behind_wrapper(name, functools.partial(call, name, scratch.obj))
            for name in ("PCShellSetPreSolve", "PCShellSetPostSolve")
        ]


@functools.cache
def layout() -> Layout:
    return Layout()
