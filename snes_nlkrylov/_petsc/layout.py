"""The fields that a SNES type needs, and that PETSc offers only to types written in C."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int64, c_uint8, c_void_p, string_at
from typing import Any

from petsc4py import PETSc

from .calls import Int, Real, call
from .fields import Field, Scratch


def _pointer(scratch: Scratch, name: str, *rest: None) -> Field:
    field = scratch.behind_setter(name, lambda mark: call(name, scratch.obj, mark, *rest))
    field.write(scratch.obj, None)
    return field


def _set_monitors(ksp: PETSc.KSP, count: Any) -> None:
    call("KSPMonitorCancel", ksp)
    for mark in range(1, count.value + 1):
        call("KSPMonitorSet", ksp, c_void_p(mark), None, None)


class _Witness:
    """The context of a Python KSP or PC, which notes the calls that it gets."""

    def __init__(self, name: str, calls: list[str]) -> None:
        self._name, self._calls = name, calls

    def setUp(self, _: PETSc.Object) -> None:
        self._calls.append(self._name)

    def solve(self, ksp: PETSc.KSP, *vectors: PETSc.Vec) -> None:
        self._calls.append("solve")
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)


@contextmanager
def _unlogged() -> Iterator[None]:
    """The solves that find a field are not the application's, so -log_view must not count them."""
    names = "SNESSolve", "SNESFunctionEval", "SNESJacobianEval", "KSPSolve", "PCSetUp", "PCApply"
    events = [PETSc.Log.Event(name) for name in (*names, "KSPSetUp")]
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
        set_monitors = functools.partial(_set_monitors, ksp)
        self.ksp_monitors = scratch.behind_setter("KSPMonitorSet", set_monitors, (3, 4), Int)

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
            self._set_up_for_new_matrix(one, b, x)
        for obj in snes.obj, ksp.obj, one, x, b, f:
            obj.destroy()

    def _set_up_state(self, matrix: PETSc.Mat) -> None:
        """Whether a PC is set up, and the state that its matrix had then."""
        scratch = Scratch(PETSc.PC)
        scratch.obj.setType("none")
        scratch.obj.setOperators(matrix)

        def set_up_at(state: c_int64) -> None:
            matrix.stateSet(state.value)
            scratch.obj.setUp()

        self.set_up_state = scratch.behind_setter("PCSetUp", set_up_at, kind=c_int64)
        scratch.obj.reset()
        scratch.obj.setOperators(matrix)
        self.is_set_up = scratch.behind_flag("PCSetUp", scratch.obj.setUp)
        scratch.obj.destroy()

    def _set_up_for_new_matrix(self, matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The flag by which Chebyshev's method has its own set-up called for each new matrix.

        Finding it also confirms the order that we rely on: that set-up, the PC's, and the method.
        """
        model, scratch, calls = Scratch(PETSc.KSP), Scratch(PETSc.KSP), list[str]()
        model.obj.setType("chebyshev")
        ksp = scratch.obj
        ksp.setOptionsPrefix("nlkrylov_scratch_")
        for obj in ksp, ksp.getPC():
            obj.setType("python")
            obj.setPythonContext(_Witness(obj.getClassName(), calls))

        def calls_of_a_solve() -> list[str]:
            calls.clear()
            matrix.stateIncrease()
            ksp.setOperators(matrix)
            ksp.solve(b, x)
            return calls

        def is_the_flag(offset: int) -> bool:
            flag = c_uint8.from_address(ksp.handle + offset)
            # Any byte of a pointer may be 1, but never are all of them small.
            if flag.value or max(string_at(model.obj.handle + offset // 8 * 8, 8)) > 3:
                return False
            flag.value = 1
            is_in_order = calls_of_a_solve() == ["KSP", "PC", "solve"]
            flag.value = 0
            return is_in_order

        calls_of_a_solve()
        ones = (offset for offset, slot in model._slots(c_uint8) if slot.value == 1)
        offsets = list(filter(is_the_flag, ones))
        for obj in model.obj, ksp:
            obj.destroy()
        self.sets_up_for_new_matrix = Field(c_uint8, offsets, "the order of KSPSolve's steps")

    def _pc(self, scratch: Scratch) -> None:
        scratch.obj.setType("shell")
        self.pc_hooks = [
            scratch.behind_wrapper(name, functools.partial(call, name, scratch.obj))
            for name in ("PCShellSetPreSolve", "PCShellSetPostSolve")
        ]


@functools.cache
def layout() -> Layout:
    return Layout()
