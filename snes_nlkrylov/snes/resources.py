"""What a solver keeps from one solve to the next: its KSP, its differences and its vectors."""

from __future__ import annotations

from dataclasses import replace

from petsc4py import PETSc

from .._petsc.bounds import has_bounds
from .._petsc.calls import EPSILON
from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import create_differenced_jacobian, is_matrix_free_by_option, jacobian_of
from .._petsc.snes import clear_linear_failures, has_left_npc
from ..directions.subroutine import Subroutine
from ..inner.solver import InnerSolver
from ..problem.linear import describe
from ..problem.matrices import prepare_matrices
from ..problem.problem import Problem
from ..records import Method
from .choices import Choices
from .memory_limit import refuse_if_too_large, share_of_memory
from .needs import Needs, decide
from .rules import read_rules
from .settings import Settings
from .solve import Solve
from .workspace import Workspace

#: The share of the memory that following the application's restart may take.
RESTART_SHARE = 0.25


class Resources:
    def __init__(self, method: Method) -> None:
        self._method = method
        self.choices = Choices()
        self.inner: InnerSolver | None = None
        self.work: Workspace | None = None
        self._wanted: Needs | None = None
        self._differences: PETSc.Mat | None = None
        self.differenced = False

    def inner_solver(self, snes: PETSc.SNES) -> InnerSolver:
        if self.inner and self.inner.prefix != f"{snes.getOptionsPrefix() or ''}nlkrylov_":
            self._destroy_inner()
        if self.inner is None:
            self.inner = InnerSolver(snes)
        return self.inner

    def prepare_matrices(self, snes: PETSc.SNES) -> bool:
        needed = self.choices.searches(snes) and PetscLineSearch(snes).needs_jacobian()
        return prepare_matrices(snes, "pc" in self.choices, searches_with_jacobian=needed)

    def prepare_solve(
        self, snes: PETSc.SNES, settings: Settings, subroutine: Subroutine | None
    ) -> Solve:
        x, inner = snes.getSolution(), self.inner_solver(snes)
        has_matrices = self.prepare_matrices(snes)
        inner.borrow_preconditioner(snes, has_matrices)
        if has_matrices:
            self.destroy_differences()
        elif self._differences is None:
            with self.choices.differencing_options(snes):
                self._differences = create_differenced_jacobian(snes, x, has_left_npc(snes))
        operator, matrix = (self._differences,) * 2 if self._differences else jacobian_of(snes)[:2]
        self.differenced = operator.getType() == "mffd"
        linear = describe(snes.getKSP(), inner.ksp.getPC(), operator, matrix, has_bounds(snes))
        is_chosen = inner.is_stock or subroutine is not None
        needs = decide(snes, self._method, settings, self.choices, linear, is_chosen)
        work = self._workspace(snes, needs)
        if work.parts.bounds:
            work.parts.bounds.read(snes, self.choices.bounds_tolerance)
        if work.parts.scale:
            work.parts.scale.read(snes, settings.scale)
        clear_linear_failures(snes)
        jumps = work.jumps(x)
        is_default = bool(self._differences) or is_matrix_free_by_option(snes)
        may_stretch = is_default and not self.choices.differencing and EPSILON < 1e-10
        problem = Problem(snes, work.parts, linear, self._differences, may_stretch)
        rules = read_rules(problem, work.needs, self.choices, jumps)
        return Solve(problem, work, inner, subroutine, rules, "bounds monitor" in self.choices)

    def _workspace(self, snes: PETSc.SNES, needs: Needs) -> Workspace:
        if self.work is None or self._wanted != needs:
            self._destroy_work()
            self._wanted, x = needs, snes.getSolution()
            # PETSc's GMRES allocates as it goes, so a restart may be longer than memory allows.
            while needs.m > needs.settings.m and share_of_memory(x, needs)[0] > RESTART_SHARE:
                needs = replace(needs, m=max(needs.m // 2, needs.settings.m))
            refuse_if_too_large(x, needs, snes.getOptionsPrefix() or "")
            self.work = Workspace(x, needs)
        return self.work

    def reset(self) -> None:
        if self.inner:
            self.inner.reset()
        self._destroy_work()
        self.destroy_differences()

    def destroy(self) -> None:
        self.reset()
        self._destroy_inner()

    def destroy_differences(self) -> None:
        if self._differences:
            self._differences.destroy()
        self._differences = None

    def _destroy_work(self) -> None:
        if self.work:
            if self.inner:
                self.inner.release_krylov()
            self.work.destroy()
            self.work = None

    def _destroy_inner(self) -> None:
        if self.inner:
            self.inner.destroy()
            self.inner = None
