"""What the loops in Python keep from one solve to the next: a KSP, differences and vectors."""

from __future__ import annotations

from dataclasses import replace

from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.matrices import SHELLS, create_differenced_jacobian, jacobian_of
from .._petsc.snes import has_left_npc
from ..nonlinear.nlkrylov.inner import InnerSolver
from ..nonlinear.problem.facts import Facts, read_facts
from ..nonlinear.problem.jacobian import prepare_matrices
from ..nonlinear.problem.problem import Problem
from ..records import Counts, Method
from ..stopwatch import Timed
from .choices import Choices
from .settings import Settings
from .workspace import Workspace, WorkspaceSpec, read_spec, within_memory

#: The differencing step is lengthened only with a machine epsilon below this, which rules out
#: single precision.
LARGEST_EPSILON_TO_STRETCH = 1e-10


class Resources:
    """Owns the inner KSP, the differenced operator and the workspace, each made on first use."""

    def __init__(self, method: Method, choices: Choices) -> None:
        self._method, self._choices = method, choices
        self.inner: InnerSolver | None = None
        self.work: Workspace | None = None
        self._wanted: WorkspaceSpec | None = None
        #: An operator of ours, for a SNES that has no matrices.
        self.differences: PETSc.Mat | None = None

    def inner_solver(self, snes: PETSc.SNES) -> InnerSolver:
        if self.inner and self.inner.prefix != f"{snes.getOptionsPrefix() or ''}nlkrylov_":
            self._destroy_inner()
        if self.inner is None:
            self.inner = InnerSolver(snes)
        return self.inner

    def read_facts(self, snes: PETSc.SNES, may_difference: bool) -> Facts:
        """Read the set-up, after giving the SNES its matrices or making differences of ours."""
        operator, matrix, has_callback = jacobian_of(snes)
        is_complete = operator and matrix and has_callback and not has_left_npc(snes)
        if is_complete or not may_difference:
            self.destroy_differences()
        elif prepare_matrices(snes, "pc" in self._choices):
            self.destroy_differences()
            operator, matrix, has_callback = jacobian_of(snes)
        else:
            operator = matrix = self.differences = self.differences or self._difference(snes)
            has_callback = False
        return read_facts(snes, self._pc(snes), operator, matrix, has_callback, self._choices)

    def _difference(self, snes: PETSc.SNES) -> PETSc.Mat:
        with self._choices.differencing_options(snes):
            return create_differenced_jacobian(snes, snes.getSolution(), has_left_npc(snes))

    def _pc(self, snes: PETSc.SNES) -> PETSc.PC:
        """The application's PC, or an empty one where that is of no use."""
        pc = snes.getKSP().getPC()
        is_usable = not self.differences or (pc.getType() in SHELLS and not has_left_npc(snes))
        return pc if is_usable else self.inner_solver(snes).no_pc

    def workspace(
        self, snes: PETSc.SNES, settings: Settings, facts: Facts, has_cycle: bool, has_window: bool
    ) -> Workspace:
        """The last solve's workspace if it still fits the set-up, and otherwise a new one."""
        spec = read_spec(snes, self._method, settings, facts, has_cycle)
        spec = spec if has_window else replace(spec, k=1)
        if self.work is None or self._wanted != spec:
            self._destroy_work()
            x, self._wanted = snes.getSolution(), spec
            prefix = snes.getOptionsPrefix() or ""
            self.work = Workspace(x, within_memory(x, spec, prefix) if has_window else spec)
        return self.work

    def problem(
        self, snes: PETSc.SNES, work: Workspace, facts: Facts, counts: Counts, timed: Timed
    ) -> Problem:
        """This solve's view of the application's problem, with its bounds and scale read anew."""
        storage, pc = work.storage, self._pc(snes)
        self.inner_solver(snes).borrow(pc, snes.getDM())
        if storage.bounds:
            storage.bounds.read(snes, self._choices.bounds_tolerance)
        if storage.scale:
            storage.scale.read(snes, work.spec.settings.scale)
        storage.may_stretch = (
            not self._choices.differencing and EPSILON < LARGEST_EPSILON_TO_STRETCH
        )
        return Problem(snes, storage, facts, pc, self.differences, counts, timed)

    def reset(self) -> None:
        if self.inner:
            self.inner.reset()
        self._destroy_work()
        self.destroy_differences()

    def destroy(self) -> None:
        self.reset()
        self._destroy_inner()

    def destroy_differences(self) -> None:
        if self.differences:
            self.differences.destroy()
        self.differences = None

    def _destroy_work(self) -> None:
        if self.work:
            self.work.destroy()
        self.work = None

    def _destroy_inner(self) -> None:
        if self.inner:
            self.inner.destroy()
        self.inner = None
