"""The vectors of a loop in Python, allocated before it and kept for the next solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

from petsc4py import PETSc

from .._petsc.ksp import restart_length
from ..constants import PETSC_RESTART, SPARE_MEMORY
from ..linear.cycle import Cycle, basis_capacity
from ..linear.memory import shortage
from ..linear.vectors.contiguous import create_space
from ..linear.window import Window
from ..nonlinear.prediction import SOLVES, PastSolves
from ..nonlinear.problem.facts import Facts
from ..nonlinear.problem.storage import ProblemStorage
from ..nonlinear.warm_start import LastRoot
from ..records import Method, PcKind
from ..watchdog import Backoff
from .settings import Settings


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
        selective = method.nested and settings.preset == "default"
        short_k = settings.sizes(method).short_k
        self.window = Window(space, spec.k, selective, short_k, settings.restart_tol)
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
