"""The hooks of a Python-type SNES: options, set-up, solve, view and clean-up."""

from __future__ import annotations

from typing import Any, ClassVar

from petsc4py import PETSc

from .._petsc import process
from .._petsc.bounds import is_reset, release_bounds
from .._petsc.layout import layout
from .._petsc.linesearch import PetscLineSearch
from ..directions.subroutine import Subroutine
from ..problem.scale import sizes_are_far_apart
from ..records import Counts, Ending, Method, WindowUse
from . import settings, view
from .choices import raise_default_limits
from .endings import explain
from .resources import Resources
from .settings import Settings
from .solve import Statistics
from .summary import Ledger, ledger_of
from .totals import Meter, Totals

_CITATION = r"""@misc{WernerWanMiedlarNlKrylov,
  title  = {{nlKrylov}: A Unified Framework for Nonlinear {GCR}-type {Krylov} Subspace Methods},
  author = {Tom Werner and Ning Wan and Agnieszka Mi\k{e}dlar}
}
"""


class NonlinearKrylov:
    """The base of the five methods. Keywords are the options' names; an option beats a keyword."""

    _method: ClassVar[Method]

    def __init__(self, **keywords: Any) -> None:
        self._chosen = settings.from_keywords(keywords)
        #: The work of the last solve.
        self.statistics = Statistics()
        #: The last solve's reason, ending and advice; or a sentence where there are none.
        self._outcome: tuple[int, Ending | None, str] | str = "no solve has finished"
        self._snes_handle: int | None = None
        self._ledger: Ledger | None = None
        self._kept = Resources(self._method)
        self._settings = self._resolve_settings()

    def subroutine(self, jacobian: PETSc.Mat, residual: PETSc.Vec, direction: PETSc.Vec) -> None:
        """Override this to be the paper's SR: make `jacobian`·`direction` roughly `residual`.

        `direction` arrives as zero, and its length and sign do not matter.
        """
        raise NotImplementedError

    def explain(self) -> str:
        """One line on why the last solve ended and, if it failed, on what to try."""
        return self._outcome if isinstance(self._outcome, str) else explain(*self._outcome)

    @property
    def totals(self) -> Totals | None:
        """Under `summary`, the work of all solves so far with this SNES's options prefix."""
        return self._ledger.totals() if self._ledger else None

    def _resolve_settings(self) -> Settings:
        resolved = Settings.resolve(self._chosen)
        if self._method.minimises and resolved.update != "nonlinear":
            raise ValueError("-snes_nlkrylov_update takes only nonlinear with Orthomin")
        return resolved

    def _subroutine(self) -> Subroutine | None:
        return None if type(self).subroutine is NonlinearKrylov.subroutine else self.subroutine

    def _check_owner(self, snes: PETSc.SNES) -> None:
        if self._snes_handle not in (None, snes.handle):
            raise ValueError(f"this {type(self).__name__} serves another SNES; give each its own")

    # PETSc calls the methods below.

    def create(self, snes: PETSc.SNES) -> None:
        process.retire_at_exit(snes)
        self._check_owner(snes)
        self._snes_handle = snes.handle
        PetscLineSearch(snes).mark_if_unchosen()
        raise_default_limits(snes)
        with process.visible_errors(snes):
            layout()

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        """Read every option now: DOLFINx deletes its options after this call."""
        prefix = snes.getOptionsPrefix() or ""
        with process.visible_errors(snes):
            self._chosen.update(settings.from_options(prefix))
            self._settings = self._resolve_settings()
            if process.wants_help():
                PETSc.Sys.Print(self._settings.help(prefix), comm=snes.comm)
            inner = self._kept.inner_solver(snes)
            inner.set_from_options()
            if inner.is_stock and self._method != Method(WindowUse.NONE):
                raise ValueError(
                    f"-{inner.prefix}ksp_type works with snes_nlkrylov.GMRESR only, "
                    f"as {type(self).__name__} is defined by its own inner solve"
                )
        self._kept.choices.read(PETSc.Options(prefix))

    def setUp(self, snes: PETSc.SNES) -> None:
        with process.visible_errors(snes):
            self._kept.prepare_matrices(snes)

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        process.cite(_CITATION)
        if not (self._settings.summary or self._settings.costs == "measure"):
            self._solve(snes, None)
            return
        is_first = self._ledger is None
        self._ledger = ledger = ledger_of(snes.getOptionsPrefix() or "")
        ledger.is_printed |= self._settings.summary
        with ledger.meter.running():
            counts = self._solve(snes, ledger.meter)
        cause = self._kept.work.needs.newton_cause if self._kept.work else ""
        ledger.note_solve(snes.getConvergedReason(), counts, cause, is_first)

    def _solve(self, snes: PETSc.SNES, meter: Meter | None) -> Counts:
        self._outcome = "an exception ended the solve"
        with process.visible_errors(snes):
            self._check_owner(snes)
            solve = self._kept.prepare_solve(snes, self._settings, self._subroutine(), meter)
            try:
                ending = solve.run()
            except BaseException as error:
                # MatMFFD's own work vector may have stayed locked.
                self._kept.destroy_differences()
                cause = process.original_exception(error)
                raise cause from cause.__cause__
            finally:
                self.statistics = solve.statistics
        self._conclude(snes, ending)
        return solve.counts

    def _conclude(self, snes: PETSc.SNES, ending: Ending | None) -> None:
        reason, work = snes.getConvergedReason(), self._kept.work
        assert work
        cause, is_scaled = work.needs.newton_cause, self._settings.scale is not None
        remark = f"; every step was Newton's, as {cause}" if cause else ""
        if reason < 0 and not is_scaled and sizes_are_far_apart(snes, work.space):
            remark += "; the unknowns' sizes are far apart, so try -snes_nlkrylov_scale auto"
        self._outcome = reason, ending, remark
        if reason < 0 and ("reason" in self._kept.choices or self._settings.monitor is True):
            indent = "  " * (snes.getTabLevel() + 1)
            PETSc.Sys.Print(f"{indent}nlKrylov {self.explain()}", comm=snes.comm)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        kept, has_subroutine = self._kept, self._subroutine() is not None
        for line in (
            *view.describe_set_up(self._method, self._settings, kept, has_subroutine),
            *view.describe_solve(kept, self.statistics, self.explain()),
        ):
            viewer.printfASCII(f"  {line}\n")

    def reset(self, snes: PETSc.SNES) -> None:
        self._kept.reset()
        release_bounds(snes)

    def destroy(self, snes: PETSc.SNES) -> None:
        process.forget(snes)
        if self._snes_handle == snes.handle:
            self._kept.destroy()
            # Otherwise another type or instance follows, which needs them.
            if is_reset(snes):
                release_bounds(snes)
            self._snes_handle = None
