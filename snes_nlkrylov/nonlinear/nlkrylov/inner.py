"""The KSP with the prefix `nlkrylov_`, through which the user controls the inner solves."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from ..._petsc import ksp as petsc_ksp
from ..._petsc.solvers import leave_pc_options_alone, set_inactive_dm
from ...records import Task

#: The type of a KSP that only carries the monitors and the view of our own inner solves.
OURS = "nlkrylov"


class InnerSolver:
    """Holds that KSP, so that the SNES's own stays as the application made it.

    If the user gives it one of PETSc's types, it is "stock" and does the inner solves. Otherwise it
    only carries the options, the monitors and the view of our own.
    """

    def __init__(self, snes: PETSc.SNES) -> None:
        self.prefix = f"{snes.getOptionsPrefix() or ''}nlkrylov_"
        self.ksp = PETSc.KSP().create(snes.comm)
        # A KSP passes its prefix, tab level and DM on to its PC, so this comes before any is lent.
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.incrementTabLevel(1, snes)
        petsc_ksp.make_stand_in(self.ksp, OURS)
        leave_pc_options_alone(self.ksp)
        self.no_pc = self.ksp.getPC()
        self.no_pc.setType(PETSc.PC.Type.NONE)
        self._chosen: dict[str, Any] = {}
        self._view: str | None = None
        self._borrowed: tuple[int, int] | None = None

    @property
    def is_stock(self) -> bool:
        """Whether the user has asked for a KSP other than ours."""
        return self.ksp.getType() != OURS

    @property
    def is_tuned(self) -> bool:
        """Whether the user has fixed its tolerance or its steps."""
        return bool(self._chosen)

    @property
    def watcher(self) -> PETSc.KSP | None:
        """The KSP, if it has monitors that must be shown our inner steps."""
        return self.ksp if petsc_ksp.is_monitored(self.ksp) else None

    def set_from_options(self, options: PETSc.Options) -> None:
        """Configure the KSP, and note what the user has fixed. `options` has the KSP's prefix."""
        if options.hasName("ksp_python_type"):
            self.ksp.setType(PETSc.KSP.Type.PYTHON)
        self.ksp.setFromOptions()
        rtol, _, _, max_it = self.ksp.getTolerances()
        if options.hasName("ksp_rtol"):
            self._chosen["rtol"] = rtol
        if options.hasName("ksp_max_it"):
            self._chosen["steps"] = max(max_it, 1)
        if options.hasName("ksp_view"):
            self._view = options.getString("ksp_view", "")

    def view_if_asked(self) -> None:
        if self._view is not None:
            self.ksp.view()

    def borrow(self, pc: PETSc.PC, dm: PETSc.DM) -> None:
        """Let a stock KSP use the application's PC and DM."""
        if self.is_stock and self._borrowed != (pc.handle, dm.handle):
            # The KSP passes a DM on to its PC, so the application's PC is put in afterwards.
            self.ksp.setPC(self.no_pc)
            set_inactive_dm(self.ksp, dm)
            self.ksp.setPC(pc)
            self._borrowed = pc.handle, dm.handle

    def with_options(self, task: Task) -> Task:
        """The task, with the tolerance and the steps that the user has fixed."""
        return task._replace(**self._chosen) if self._chosen else task

    def reset(self) -> None:
        """Let go of vectors and matrices. The borrowed PC is the SNES's to reset."""
        self.ksp.setPC(self.no_pc)
        self.ksp.reset()
        self._borrowed = None

    def destroy(self) -> None:
        # A traceback may keep it until PETSc's exit, where 3.18 crashes on the type "python".
        self.ksp.setType(PETSc.KSP.Type.PREONLY)
        self.ksp.destroy()
        self.no_pc.destroy()
