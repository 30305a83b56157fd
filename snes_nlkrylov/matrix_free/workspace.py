"""The vectors of a loop in Python, allocated before it and kept for the next solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

from petsc4py import PETSc

from .._petsc.calls import EPSILON
from .._petsc.ksp import restart_length
from .._petsc.matrices import SHELLS, create_differenced_jacobian, jacobian_of
from .._petsc.snes import has_left_npc
from ..constants import PETSC_RESTART, SPARE_MEMORY
from ..krylov.contiguous import create_space
from ..krylov.cycle import Cycle, basis_capacity
from ..krylov.machine import shortage
from ..krylov.window import Drop, Window
from ..newton.history import SOLVES, LastRoot, PastSolves
from ..records import Counts, Method, PcKind
from ..snes.level import Facts, read_facts
from ..snes.settings import Choices, Settings
from ..stopwatch import Timed
from ..watchdog import Backoff
from .jacobian import prepare_matrices
from .problem import Problem
from .storage import ProblemStorage
from .subroutine import InnerSolver


@dataclass(frozen=True)
class WorkspaceSpec:
    """What a workspace is built for. It is the same on every rank."""

    size: int
    vec_type: str
    settings: Settings
    method: Method
    #: The most inner steps, and the directions in the window.
    m: int
    k: int
    #: Whether the inner solves are ours, and not a stock KSP's or a subroutine's.
    has_cycle: bool
    has_pc: bool
    is_singular: bool
    #: Whether a product or the PC may run code of the application's.
    has_shells: bool
    bounded: bool

    @property
    def capacity(self) -> int:
        """The size of the inner solve's basis."""
        return basis_capacity(self.method, self.m, self.k, self.size) * self.has_cycle

    def shortage(self, x: PETSc.Vec) -> tuple[float, float]:
        """The share of the free memory that the window and the basis would take, and the bytes."""
        past = 2 * SOLVES * bool(self.settings.recycle)
        vectors = 2 * self.k + self.capacity * (1 + self.has_pc) + past
        return shortage(x, vectors, 3 * self.k**2 + self.capacity * (self.capacity + self.k))


def read_spec(
    snes: PETSc.SNES, method: Method, settings: Settings, facts: Facts, has_cycle: bool
) -> WorkspaceSpec:
    x, restart = snes.getSolution(), restart_length(snes.getKSP())
    follows_restart = settings.sizes(method).follows_restart and restart > PETSC_RESTART
    return WorkspaceSpec(
        x.getSize(),
        x.getType(),
        settings,
        method,
        restart if follows_restart else settings.m,
        min(settings.k, max(x.getSize(), 1)),
        has_cycle,
        facts.pc is not PcKind.NONE or facts.has_null_space,
        facts.has_null_space,
        facts.has_shells,
        facts.bounded,
    )


def within_memory(x: PETSc.Vec, spec: WorkspaceSpec, prefix: str) -> WorkspaceSpec:
    """Fit the workspace into the free memory, or raise an error that names the option to lower.

    Only an m that follows the restart of the application's KSP is lowered without asking.
    """
    settings = spec.settings
    # PETSc's GMRES allocates as it goes, so a restart may be longer than memory allows.
    while spec.m > settings.m and spec.shortage(x)[0] > SPARE_MEMORY:
        spec = replace(spec, m=max(spec.m // 2, settings.m))
    share, size = spec.shortage(x)
    if share > 1:
        name, value = ("k", settings.k) if 2 * spec.k > spec.m else ("m", spec.m)
        raise ValueError(
            f"-{prefix}snes_nlkrylov_{name} {value} needs {size / 2**30:.3g} GiB of memory where "
            f"{size / share / 2**30:.3g} GiB are left; lower it"
        )
    return spec


class Workspace:
    """The window, the inner basis and the problem's storage, with what a solve hands on."""

    def __init__(self, like: PETSc.Vec, spec: WorkspaceSpec) -> None:
        self.spec, settings, method = spec, spec.settings, spec.method
        self.space = space = create_space(like, spec.has_shells)
        drop = Drop.STRETCHED if method.nested and settings.preset == "default" else Drop.OLDEST
        short_k = settings.sizes(method).short_k
        self.window = Window(space, spec.k, drop, short_k, settings.restart_tol)
        self.cycle = None
        if spec.has_cycle:
            self.cycle = Cycle(space, self.window, method.use, spec.capacity, spec.has_pc)
        scaled = settings.scale is not None
        self.storage = ProblemStorage(space, spec.is_singular, spec.bounded, scaled, spec.has_cycle)
        self.last_x, self.last_root = space.vector(), LastRoot(space)
        self.past = PastSolves(space) if settings.recycle else None
        #: Whether the last solve was long enough to repay new images for the window.
        self.window_pays = False
        #: The paper's loop is skipped for some solves after Newton has had to replace it.
        self.papers_loop_pauses = Backoff()

    def release(self) -> None:
        """Let go of all that refers to the SNES."""
        if self.storage.reduced:
            self.storage.reduced.release()

    def destroy(self) -> None:
        if self.storage.reduced:
            self.storage.reduced.destroy()
        self.space.destroy()


# What the loops in Python keep from one solve to the next: a KSP, differences and vectors.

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
