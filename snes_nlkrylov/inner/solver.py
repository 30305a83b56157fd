"""The KSP with the prefix `nlkrylov_`: ours or a stock one, with the application's PC."""

from __future__ import annotations

from typing import Any

from petsc4py import PETSc

from .._petsc.ksp import is_monitored
from .._petsc.matrices import SHELLS
from .._petsc.snes import has_left_npc
from .._petsc.solvers import leave_pc_options_alone, set_inactive_dm
from ..records import Task
from .ksp import InnerKrylov


class InnerSolver:
    """The SNES's own KSP stays as the application made it."""

    def __init__(self, snes: PETSc.SNES) -> None:
        self.prefix = f"{snes.getOptionsPrefix() or ''}nlkrylov_"
        self.ksp = PETSc.KSP().create(snes.comm)
        # Before any PC is borrowed: a KSP passes its prefix, tab level and DM on to its PC.
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.incrementTabLevel(1, snes)
        self.ksp.setType(PETSc.KSP.Type.PYTHON)
        leave_pc_options_alone(self.ksp)
        self._no_pc = self.ksp.getPC()
        self._no_pc.setType(PETSc.PC.Type.NONE)
        self._chosen: dict[str, Any] = {}
        #: Whether the user asked for a KSP other than ours.
        self.is_stock = False
        #: Whether any option tunes or watches it.
        self.is_tuned = False
        self._borrowed: tuple[int, int] | None = None
        self.krylov: InnerKrylov | None = None

    def set_from_options(self) -> None:
        options = PETSc.Options(f"{self.prefix}ksp_")
        self.ksp.setFromOptions()
        self.is_stock |= self.ksp.getType() != "python" or options.hasName("python_type")
        rtol, _, _, max_it = self.ksp.getTolerances()
        if options.hasName("rtol"):
            self._chosen["rtol"] = rtol
        if options.hasName("max_it"):
            self._chosen["steps"] = max(max_it, 1)
        self.is_tuned |= bool(self._chosen) or is_monitored(self.ksp) or options.hasName("view")

    def borrow_preconditioner(self, snes: PETSc.SNES, has_matrices: bool) -> PETSc.PC:
        """Returns the application's PC, or an empty one where that is of no use."""
        pc, dm = snes.getKSP().getPC(), snes.getDM()
        usable = has_matrices or (pc.getType() in SHELLS and not has_left_npc(snes))
        pc = pc if usable else self._no_pc
        if self._borrowed != (pc.handle, dm.handle):
            self.ksp.setPC(self._no_pc)
            set_inactive_dm(self.ksp, dm)
            self.ksp.setPC(pc)
            self._borrowed = pc.handle, dm.handle
        return pc

    def with_options(self, task: Task) -> Task:
        return task._replace(**self._chosen) if self._chosen else task

    def begin(self, krylov: InnerKrylov | None, allow_cg: bool) -> None:
        """Get ready for a nonlinear solve."""
        is_new, self.krylov = krylov is not self.krylov, krylov
        if krylov:
            krylov.begin(allow_cg)
        if krylov and is_new:
            self.ksp.setType(PETSc.KSP.Type.PYTHON)
            self.ksp.setPythonContext(krylov)
            self.ksp.setPCSide(PETSc.PC.Side.RIGHT)
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def release_krylov(self) -> None:
        if self.krylov and self.ksp.getType() == "python":
            self.ksp.setPythonContext(None)
        self.krylov = None

    def reset(self) -> None:
        """Let go of vectors and matrices. The borrowed PC is the SNES's to reset."""
        self.ksp.setPC(self._no_pc)
        self.ksp.reset()
        self._borrowed = None

    def destroy(self) -> None:
        # A traceback may keep it until PETSc's exit, where 3.18 crashes on the type "python".
        self.ksp.setType(PETSc.KSP.Type.PREONLY)
        self.ksp.destroy()
        self._no_pc.destroy()
