"""What a solver keeps from one solve to the next: its KSP, its differences and its vectors."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import create_differenced_jacobian, jacobian_of
from .._petsc.snes import has_bounds, has_left_npc, program_links
from ..directions.subroutine import Subroutine
from ..inner.solver import InnerSolver
from ..problem.matrices import prepare_matrices
from ..problem.problem import Problem
from ..records import Method
from .choices import Choices
from .settings import Settings
from .solve import Solve
from .workspace import Needs, Workspace


class Resources:
    def __init__(self, method: Method) -> None:
        self._method = method
        self.choices = Choices()
        self.inner: InnerSolver | None = None
        self.work: Workspace | None = None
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
            self._differences = create_differenced_jacobian(snes, x, has_left_npc(snes))
        operator = self._differences or jacobian_of(snes)[0]
        self.differenced = operator.getType() == "mffd"
        krylov = inner.is_ours and not subroutine
        preconditioned = inner.needs_preconditioned_basis(operator)
        needs = Needs(x.getSize(), x.getType(), settings, self._method, krylov, preconditioned)
        if self.work is None or self.work.needs != needs:
            self._destroy_work()
            self.work = Workspace(x, needs)
        _refuse_unsupported(snes, self.work.space.scratch)
        problem = Problem(snes, self.work.space, self.work.points, self._differences)
        return Solve(problem, self.work, inner, subroutine, self.choices)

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
            self.work.space.destroy()
            self.work = None

    def _destroy_inner(self) -> None:
        if self.inner:
            self.inner.destroy()
            self.inner = None


def _refuse_unsupported(snes: PETSc.SNES, scratch: PETSc.Vec) -> None:
    if has_bounds(snes, scratch):
        raise ValueError(
            "snes_nlkrylov cannot keep to variable bounds; use -snes_type vinewtonrsls"
        )
    if program_links("SNESSetUpdate"):
        raise ValueError(
            "this program calls SNESSetUpdate, and PETSc gives a Python SNES no way to run a "
            "hook that was set from C or Fortran; use -snes_type newtonls"
        )
