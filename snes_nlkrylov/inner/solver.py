"""The inner KSP: ours or a stock one, always with the application's preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from .. import _petsc
from ..outcome import Ending, Statistics, Stop
from ..space import Space
from ..system import System
from ..window import Window
from .arnoldi import Arnoldi, Task
from .symmetry import Symmetry

Subroutine = Callable[[PETSc.Mat, PETSc.Vec, PETSc.Vec], None]

#: These rewrite the system around a KSPSolve, so that an Arnoldi relation would not be J's.
_REWRITING_PCS = ("eisenstat", "bddc", "deflation")

_EVENT = PETSc.Log.Event("NLKrylovInner")
_Reason = PETSc.KSP.ConvergedReason


class InnerSolver:
    """Owns the KSP with the prefix `nlkrylov_`.

    It is not the SNES's KSP, whose iteration total must match a count that we cannot set.
    """

    def __init__(self, snes: PETSc.SNES, subroutine: Subroutine | None) -> None:
        self.prefix = f"{snes.getOptionsPrefix() or ''}nlkrylov_"
        self._subroutine = subroutine
        self.ksp = PETSc.KSP().create(snes.comm)
        # Before any PC is borrowed: a KSP passes its prefix, tab level and DM on to its PC.
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.incrementTabLevel(1, snes)
        self.ksp.setType(PETSc.KSP.Type.PYTHON)
        _petsc.leave_pc_options_alone(self.ksp)
        self._no_pc = self.ksp.getPC()
        self._no_pc.setType(PETSc.PC.Type.NONE)
        self._chosen: dict[str, Any] = {}
        #: Whether the user asked for a KSP other than ours.
        self.is_stock = False
        self._arnoldi: Arnoldi | None = None

    def set_from_options(self) -> None:
        options = PETSc.Options(f"{self.prefix}ksp_")
        self.ksp.setFromOptions()
        self.is_stock |= self.ksp.getType() != "python" or options.hasName("python_type")
        rtol, _, _, max_it = self.ksp.getTolerances()
        if options.hasName("rtol"):
            self._chosen["rtol"] = rtol
        if options.hasName("max_it"):
            self._chosen["steps"] = max(max_it, 1)

    def borrow_preconditioner(self, snes: PETSc.SNES, has_matrices: bool) -> None:
        pc = snes.getKSP().getPC()
        is_shell = pc.getType() in ("shell", "python")
        usable = has_matrices or (is_shell and not _petsc.has_left_npc(snes))
        self.ksp.setPC(self._no_pc)
        _petsc.set_inactive_dm(self.ksp, snes.getDM())
        if usable:
            self.ksp.setPC(pc)

    def needs_preconditioned_basis(self, operator: PETSc.Mat) -> bool:
        return self.ksp.getPC().getType() != "none" or bool(operator.getNullSpace())

    @property
    def has_subroutine(self) -> bool:
        return self._subroutine is not None

    @property
    def uses_arnoldi(self) -> bool:
        rewriting = self.ksp.getPC().getType() in _REWRITING_PCS
        return not (self.is_stock or self._subroutine or rewriting)

    def begin(self, arnoldi: Arnoldi | None, allow_cg: bool) -> None:
        """Get ready for a nonlinear solve."""
        self._arnoldi = arnoldi
        if arnoldi:
            arnoldi.symmetry = Symmetry(allow_cg)
            self.ksp.setType(PETSc.KSP.Type.PYTHON)
            self.ksp.setPythonContext(arnoldi)
            self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        elif not self.is_stock:
            self.ksp.setType(PETSc.KSP.Type.FGMRES)

    def release_arnoldi(self) -> None:
        if self._arnoldi and self.ksp.getType() == "python":
            self.ksp.setPythonContext(None)
        self._arnoldi = None

    def reset(self) -> None:
        """Let go of vectors and matrices. The borrowed PC is the SNES's to reset."""
        self.ksp.setPC(self._no_pc)
        self.ksp.reset()

    def destroy(self) -> None:
        self.ksp.destroy()
        self._no_pc.destroy()

    def set_up(self, system: System, space: Space) -> None:
        if self._subroutine:
            return
        self.ksp.setOperators(system.operator, system.matrix)
        failed = not _petsc.set_up_ksp(self.ksp)
        if self.ksp.getPC().getType() != "none" and space.anywhere(failed):
            raise Stop(Ending.PRECONDITIONER_FAILED)

    def why_not_finite(self, space: Space) -> Ending:
        """A failed factorisation shows by giving Inf. Leaves the PC fit for the next solve."""
        pc = self.ksp.getPC()
        if not space.anywhere(_petsc.pc_failed_here(pc)):
            return Ending.PRODUCT_NOT_FINITE
        _petsc.clear_failure(pc)
        return Ending.PRECONDITIONER_FAILED

    @property
    def was_short(self) -> bool:
        return self._arnoldi is not None and self._arnoldi.symmetry.short

    def confirm(self, reduction: float) -> None:
        """Take the step's reduction of the 2-norm, which conjugate gradients do not minimise."""
        if self._arnoldi and self._arnoldi.symmetry.uses_cg and reduction > 0.99:
            self._arnoldi.symmetry.give_up_cg()

    def solve(
        self,
        system: System,
        residual: PETSc.Vec,
        task: Task,
        window: Window,
        statistics: Statistics,
    ) -> int:
        """Fill the window's new pair. Returns the number of inner steps."""
        task = replace(task, **self._chosen)
        with _EVENT:
            if self._subroutine:
                system.affordable_products(1)
                window.new_direction.zeroEntries()
                self._subroutine(system.operator, residual, window.new_direction)
                steps = 1
            else:
                steps = self._run_ksp(system, residual, task, window.new_direction)
            statistics.inner_steps += steps
            if self._arnoldi:
                statistics.products += self._arnoldi.products
            else:
                statistics.products += 0 if self._subroutine else steps
                system.multiply(window.new_direction, window.new_image)
        return steps

    def _run_ksp(
        self, system: System, residual: PETSc.Vec, task: Task, direction: PETSc.Vec
    ) -> int:
        steps = task.steps
        if self._arnoldi:
            self._arnoldi.task = task
            self._arnoldi.budget = system.affordable_products(self._arnoldi.capacity)
            self._arnoldi.symmetry.flag = _petsc.hermitian_flag(system.operator)
        else:
            # Some stock methods take two products a step, and v̂ takes one more.
            steps = max(1, system.affordable_products(2 * steps + 1) // 2)
        self.ksp.setTolerances(rtol=task.rtol, max_it=steps)
        self.ksp.solve(residual, direction)
        if self.ksp.getConvergedReason() in (
            _Reason.DIVERGED_NANORINF,
            _Reason.DIVERGED_PCSETUP_FAILED,
        ):
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        return self.ksp.getIterationNumber()
