"""What a solver keeps from one solve to the next: its KSP, its differences and its vectors."""

from __future__ import annotations

from dataclasses import replace

from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.matrices import create_differenced_jacobian, jacobian_of
from .._petsc.snes import has_left_npc
from ..control.prices import Prices
from ..directions.subroutine import Subroutine
from ..inner.solver import InnerSolver
from ..problem.facts import Facts, read_facts
from ..problem.matrices import prepare_matrices
from ..problem.problem import Problem
from ..problem.stopwatch import untimed
from ..records import Method, PcKind
from ..strategies.tools import Pricing
from .choices import Choices
from .memory_limit import refuse_if_too_large, share_of_memory
from .needs import Needs, decide, why_newton
from .pricing import Estimated, Given, Measured
from .settings import Settings
from .solve import Solve
from .totals import Meter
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
        self._decided_for: tuple[object, ...] = ()
        self._pricing: Pricing = Estimated()
        self._differences: PETSc.Mat | None = None
        self.differenced = False

    def inner_solver(self, snes: PETSc.SNES) -> InnerSolver:
        if self.inner and self.inner.prefix != f"{snes.getOptionsPrefix() or ''}nlkrylov_":
            self._destroy_inner()
        if self.inner is None:
            self.inner = InnerSolver(snes)
        return self.inner

    def prepare_matrices(self, snes: PETSc.SNES) -> bool:
        return prepare_matrices(snes, "pc" in self.choices)

    def prepare_solve(
        self,
        snes: PETSc.SNES,
        settings: Settings,
        subroutine: Subroutine | None,
        meter: Meter | None,
    ) -> Solve:
        inner = self.inner_solver(snes)
        operator, matrix, has_callback = self._matrices(snes)
        pc = inner.borrow_preconditioner(snes, self._differences is None)
        facts = read_facts(snes, pc, operator, matrix, has_callback)
        facts = facts._replace(
            pc=PcKind.NONE if subroutine else facts.pc,
            lags=facts.lags or "lag" in self.choices,
            search_is_chosen=facts.search_is_chosen or "search" in self.choices,
        )
        work = self._workspace_for(snes, settings, facts, subroutine is not None)
        if work.parts.bounds:
            work.parts.bounds.read(snes, self.choices.bounds_tolerance)
        if work.parts.scale:
            work.parts.scale.read(snes, settings.scale)
        self.differenced = facts.differenced
        work.parts.may_stretch = not self.choices.differencing and EPSILON < 1e-10
        timed = meter.stopwatch if meter else untimed
        problem = Problem(snes, work.parts, facts, pc, self._differences, timed)
        pricing = Measured(meter) if meter and settings.costs == "measure" else self._pricing
        return Solve(problem, work, inner, subroutine, self.choices, pricing)

    def _matrices(self, snes: PETSc.SNES) -> tuple[PETSc.Mat, PETSc.Mat, bool]:
        """The SNES's own, or differences of ours where it needs none."""
        operator, matrix, has_callback = jacobian_of(snes)
        is_complete = operator and matrix and has_callback and not has_left_npc(snes)
        if is_complete or self.prepare_matrices(snes):
            self.destroy_differences()
            return (operator, matrix, True) if is_complete else jacobian_of(snes)
        if self._differences is None:
            with self.choices.differencing_options(snes):
                x, left_npc = snes.getSolution(), has_left_npc(snes)
                self._differences = create_differenced_jacobian(snes, x, left_npc)
        return self._differences, self._differences, False

    def _workspace_for(
        self, snes: PETSc.SNES, settings: Settings, facts: Facts, has_subroutine: bool
    ) -> Workspace:
        inner, x, max_it = self.inner_solver(snes), snes.getSolution(), snes.getTolerances()[3]
        key = facts, settings, max_it == 1, x.getSize(), x.getType(), inner.is_stock, inner.is_tuned
        if self.work and key == self._decided_for:
            return self.work
        cause = why_newton(facts, self._method, max_it, "longest step" in self.choices)
        is_foreign = inner.is_stock or has_subroutine
        needs = decide(snes, self._method, settings, facts, cause, is_foreign, inner.is_tuned)
        work, self._decided_for = self._workspace(snes, needs), key
        costs = settings.costs
        self._pricing = Given(costs) if isinstance(costs, Prices) else Estimated()
        return work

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
