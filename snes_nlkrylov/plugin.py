"""The hooks of a Python-type SNES: options, set-up, solve, view and clean-up."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

from petsc4py import PETSc

from . import _petsc, settings
from .inner import InnerSolver, WindowUse
from .iteration import Iteration, Method
from .outcome import Ending, Statistics, explain
from .settings import Settings
from .system import System, prepare_matrices
from .workspace import Needs, Workspace

#: What a SNES starts with, and what suits steps that are cheaper and more numerous than Newton's.
_PETSC_MAX_IT, _MAX_IT = 50, 10_000
_PETSC_MAX_FUNCS, _MAX_FUNCS = 10_000, 100_000

#: PETSc's options whose mere presence matters, since their value cannot be told from a default.
_TELLTALE_OPTIONS = {
    "pc": ("pc_type", "pc_factor_levels", "sub_pc_type"),
    "lag": ("snes_lag_jacobian",),
    "reason": ("snes_converged_reason",),
    "search": tuple(
        f"snes_linesearch_{name}"
        for name in ("order", "alpha", "maxstep", "maxlambda", "minlambda", "max_it")
    ),
}

_CITATION = r"""@misc{WernerWanMiedlarNlKrylov,
  title  = {{nlKrylov}: A Unified Framework for Nonlinear {GCR}-type {Krylov} Subspace Methods},
  author = {Tom Werner and Ning Wan and Agnieszka Mi\k{e}dlar}
}
"""


@contextmanager
def _visible_errors(snes: PETSc.SNES) -> Iterator[None]:
    """Print an exception in a C or Fortran program, which would see only an error code."""
    try:
        yield
    except Exception as error:
        # PETSc has reported its own errors already.
        if _petsc.is_embedded() and not isinstance(error, PETSc.Error):
            text = str(error) if isinstance(error, ValueError) else traceback.format_exc()
            print(f"[{snes.comm.rank}] snes_nlkrylov: {text}", file=sys.stderr, flush=True)
        raise


class NonlinearKrylov:
    """The base of the five methods. Keywords are the options' names; an option beats a keyword."""

    _method: ClassVar[Method]

    def __init__(self, **keywords: Any) -> None:
        self._chosen = settings.from_keywords(keywords)
        #: The work of the last solve.
        self.statistics = Statistics()
        self._explanation = "no solve has finished"
        self._snes_handle: int | None = None
        self._inner: InnerSolver | None = None
        self._work: Workspace | None = None
        self._own_jacobian: PETSc.Mat | None = None
        self._jacobian_text = ""
        self._given: set[str] = set()
        self._settings()

    def subroutine(self, jacobian: PETSc.Mat, residual: PETSc.Vec, direction: PETSc.Vec) -> None:
        """Override this to be the paper's SR: make `jacobian`·`direction` roughly `residual`.

        `direction` arrives as zero, and its length and sign do not matter.
        """
        raise NotImplementedError

    def explain(self) -> str:
        """One line on why the last solve ended and, if it failed, on what to try."""
        return self._explanation

    def _settings(self) -> Settings:
        resolved = Settings.resolve(self._chosen)
        if self._method.minimises and resolved.update != "nonlinear":
            raise ValueError("-snes_nlkrylov_update takes only nonlinear with Orthomin")
        return resolved

    def _inner_solver(self, snes: PETSc.SNES) -> InnerSolver:
        if self._inner and self._inner.prefix != f"{snes.getOptionsPrefix() or ''}nlkrylov_":
            self._destroy_inner()
        if self._inner is None:
            overridden = type(self).subroutine is not NonlinearKrylov.subroutine
            self._inner = InnerSolver(snes, self.subroutine if overridden else None)
        return self._inner

    def _check_owner(self, snes: PETSc.SNES) -> None:
        if self._snes_handle not in (None, snes.handle):
            raise ValueError(f"this {type(self).__name__} serves another SNES; give each its own")

    # PETSc calls the methods below.

    def create(self, snes: PETSc.SNES) -> None:
        _petsc.retire_at_exit(snes)
        self._check_owner(snes)
        self._snes_handle = snes.handle
        _petsc.LineSearch(snes).mark_if_unchosen()
        # Each setFromOptions may build a new instance, and must not undo the user's later limits.
        if not snes.getAttr("nlkrylov_limits_set"):
            snes.setAttr("nlkrylov_limits_set", True)
            options = PETSc.Options(snes.getOptionsPrefix())
            if snes.getTolerances()[3] == _PETSC_MAX_IT and not options.hasName("snes_max_it"):
                snes.setTolerances(max_it=_MAX_IT)
            max_funcs = snes.getMaxFunctionEvaluations()
            if max_funcs == _PETSC_MAX_FUNCS and not options.hasName("snes_max_funcs"):
                snes.setMaxFunctionEvaluations(_MAX_FUNCS)

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        """Read every option now: DOLFINx deletes its options after this call."""
        prefix = snes.getOptionsPrefix() or ""
        options = PETSc.Options(prefix)
        with _visible_errors(snes):
            self._chosen.update(settings.from_options(prefix))
            if _petsc.wants_help():
                PETSc.Sys.Print(self._settings().help(prefix), comm=snes.comm)
            self._settings()
            inner = self._inner_solver(snes)
            inner.set_from_options()
            if inner.is_stock and self._method != Method(WindowUse.NONE):
                raise ValueError(
                    f"-{inner.prefix}ksp_type works with snes_nlkrylov.GMRESR only, "
                    f"as {type(self).__name__} is defined by its own inner solve"
                )
        self._given |= {
            topic for topic, names in _TELLTALE_OPTIONS.items() if any(map(options.hasName, names))
        }

    def setUp(self, snes: PETSc.SNES) -> None:
        with _visible_errors(snes):
            self._prepare_matrices(snes)

    def _uses_petsc_search(self, snes: PETSc.SNES) -> bool:
        return "search" in self._given or _petsc.LineSearch(snes).is_customised()

    def _prepare_matrices(self, snes: PETSc.SNES) -> bool:
        needed = self._uses_petsc_search(snes) and _petsc.LineSearch(snes).needs_jacobian()
        return prepare_matrices(snes, "pc" in self._given, searches_with_jacobian=needed)

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        _petsc.cite(_CITATION)
        self.statistics = Statistics()
        with _visible_errors(snes):
            self._check_owner(snes)
            iteration = self._prepare(snes, x)
        self._explanation = "an exception ended the solve"
        try:
            with _visible_errors(snes):
                ending = iteration.run()
        except BaseException as error:
            # MatMFFD's own work vector may have stayed locked.
            self._destroy_own_jacobian()
            cause = _petsc.original_exception(error)
            raise cause from cause.__cause__
        self._conclude(snes, ending)

    def _prepare(self, snes: PETSc.SNES, x: PETSc.Vec) -> Iteration:
        chosen, inner = self._settings(), self._inner_solver(snes)
        has_matrices = self._prepare_matrices(snes)
        inner.borrow_preconditioner(snes, has_matrices)
        if has_matrices:
            self._destroy_own_jacobian()
        elif self._own_jacobian is None:
            self._own_jacobian = _petsc.create_differenced_jacobian(
                snes, x, _petsc.has_left_npc(snes)
            )
        operator = self._own_jacobian or _petsc.jacobian_of(snes)[0]
        self._jacobian_text = "differences" if operator.getType() == "mffd" else "the application's"
        needs = Needs(
            x.getSize(),
            x.getType(),
            chosen,
            self._method.use,
            self._method.nested and chosen.preset == "default",
            inner.uses_arnoldi,
            inner.needs_preconditioned_basis(operator),
        )
        if self._work is None or self._work.needs != needs:
            self._destroy_work()
            self._work = Workspace(x, needs)
        work = self._work
        self._refuse_unsupported(snes, work.space.scratch)
        allow_cg = chosen.preset == "default" and self._method.use is not WindowUse.AUGMENT
        inner.begin(work.arnoldi, allow_cg)
        system = System(snes, work.space, self._own_jacobian, "lag" in self._given, self.statistics)
        searches = self._uses_petsc_search(snes)
        return Iteration(self._method, system, inner, work, self.statistics, searches)

    @staticmethod
    def _refuse_unsupported(snes: PETSc.SNES, scratch: PETSc.Vec) -> None:
        if _petsc.has_bounds(snes, scratch):
            raise ValueError(
                "snes_nlkrylov cannot keep to variable bounds; use -snes_type vinewtonrsls"
            )
        if _petsc.program_links("SNESSetUpdate"):
            raise ValueError(
                "this program calls SNESSetUpdate, and PETSc gives a Python SNES no way to run a "
                "hook that was set from C or Fortran; use -snes_type newtonls"
            )

    def _conclude(self, snes: PETSc.SNES, ending: Ending | None) -> None:
        reason = snes.getConvergedReason()
        self._explanation = explain(reason, ending)
        if reason < 0 and ("reason" in self._given or self._settings().monitor is True):
            indent = "  " * (snes.getTabLevel() + 1)
            PETSc.Sys.Print(f"{indent}nlKrylov {self._explanation}", comm=snes.comm)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        chosen, counts, method = self._settings(), self.statistics, self._method
        inner = f"Arnoldi, {method.use.value}" if method.nested else "one step"
        if self._inner and not self._inner.uses_arnoldi:
            inner = (
                "subroutine()" if self._inner.has_subroutine else f"KSP {self._inner.ksp.getType()}"
            )
        search = "PETSc's" if self._uses_petsc_search(snes) else "its own Armijo search"
        lines = [
            ", ".join(f"{name}={chosen.text(name)}" for name in settings.TABLE),
            f"inner solve: {inner}; of the SNES's KSP only the PC is used",
            f"line search: {search}",
        ]
        if self._work:
            lines += [
                f"Jacobian products: {self._jacobian_text}",
                f"work vectors: {len(self._work.space.vectors)}",
                f"last solve: {counts.inner_steps} inner steps, {counts.products} products, "
                f"{counts.jacobians} Jacobians, {counts.restarts} restarts",
                self._explanation,
            ]
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def reset(self, snes: PETSc.SNES) -> None:
        if self._inner:
            self._inner.reset()
        self._destroy_work()
        self._destroy_own_jacobian()

    def destroy(self, snes: PETSc.SNES) -> None:
        _petsc.forget(snes)
        if self._snes_handle == snes.handle:
            self.reset(snes)
            self._destroy_inner()
            self._snes_handle = None

    def _destroy_work(self) -> None:
        if self._work:
            if self._inner:
                self._inner.release_arnoldi()
            self._work.space.destroy()
            self._work = None

    def _destroy_own_jacobian(self) -> None:
        if self._own_jacobian:
            self._own_jacobian.destroy()
        self._own_jacobian = None

    def _destroy_inner(self) -> None:
        if self._inner:
            self._inner.destroy()
            self._inner = None
