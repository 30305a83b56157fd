"""The vectors of the loops in Python, made before a solve and kept for the next."""

from petsc4py import PETSc

from ..constants import SPARE_MEMORY
from ..extras.bounds import Bounds, ReducedMatrices
from ..extras.scale import Scale
from ..krylov.contiguous import create_space
from ..krylov.cycle import Cycle, basis_capacity
from ..krylov.machine import shortage
from ..krylov.window import Drop, Window
from ..newton.history import SOLVES, LastRoot, PastSolves
from ..records import Method, PcKind
from ..snes.level import Facts
from ..snes.settings import Settings

#: The points that can exist at once: the present one, a trial, the start, and Newton's last.
SLOTS = 4


class Workspace:
    """The window, the Krylov basis and all other vectors, with what one solve hands to the next."""

    def __init__(
        self,
        snes: PETSc.SNES,
        method: Method,
        settings: Settings,
        facts: Facts,
        m: int,
        has_window: bool,
        has_cycle: bool,
    ) -> None:
        """There is no cycle if a stock KSP or the user's subroutine does the inner solves."""
        x, is_scaled = snes.getSolution(), settings.scale is not None
        self.method, self.settings, self._has_cycle = method, settings, has_cycle
        self.has_pc = facts.pc is not PcKind.NONE or facts.has_null_space
        #: The most steps of an inner solve, and the most directions in the window.
        self.m, self.k = m, min(settings.k, max(x.getSize(), 1)) if has_window else 1
        if has_window:
            self._fit_into_memory(x, snes.getOptionsPrefix() or "")
        self.space = space = create_space(x, facts.has_shells)
        drop = Drop.STRETCHED if method.nested and settings.preset == "default" else Drop.OLDEST
        short_k = settings.sizes(method).short_k
        self.window = Window(space, self.k, drop, short_k, settings.restart_tol)
        basis = self._basis_size(x)
        self.cycle = Cycle(space, self.window, method.use, basis, self.has_pc) if basis else None
        self.bounds = Bounds(space) if facts.bounded else None
        self.reduced = ReducedMatrices(space, self.bounds) if self.bounds else None
        self.scale = Scale(space) if is_scaled else None
        weighs = facts.has_null_space or facts.bounded or is_scaled
        #: For each point x and f, and g if that can differ from f.
        self.slots = [[space.vector() for _ in range(2 + weighs)] for _ in range(SLOTS)]
        #: For changes of units; for the x + hv of a difference; and for its part beyond a bound.
        self.spare = space.vector() if weighs else PETSc.Vec()
        self.probe = space.vector() if facts.bounded or is_scaled else PETSc.Vec()
        self.beyond = space.vector() if facts.bounded else PETSc.Vec()
        self.last_x, self.last_root = space.vector(), LastRoot(space)
        self.past = PastSolves(space) if settings.recycle else None
        #: Whether the next solve begins with the window that the last has left.
        self.keeps_window = False
        #: The matrix of the PC's last set-up, and its state then.
        self.pc_source: tuple[int, int] | None = None

    def _basis_size(self, x: PETSc.Vec) -> int:
        return basis_capacity(self.method, self.m, self.k, x.getSize()) * self._has_cycle

    def _shortage(self, x: PETSc.Vec) -> tuple[float, float]:
        """The share of the free memory that the window and the basis would take, and the bytes."""
        basis, past = self._basis_size(x), 2 * SOLVES * bool(self.settings.recycle)
        vectors = 2 * self.k + basis * (1 + self.has_pc) + past
        return shortage(x, vectors, 3 * self.k**2 + basis * (basis + self.k))

    def _fit_into_memory(self, x: PETSc.Vec, prefix: str) -> None:
        """Lower an m that only follows the KSP's restart, or else name the option to lower."""
        # PETSc's GMRES allocates as it goes, so a restart may be longer than memory allows.
        while self.m > self.settings.m and self._shortage(x)[0] > SPARE_MEMORY:
            self.m = max(self.m // 2, self.settings.m)
        share, size = self._shortage(x)
        if share > 1:
            name, value = ("k", self.settings.k) if 2 * self.k > self.m else ("m", self.m)
            raise ValueError(
                f"-{prefix}snes_nlkrylov_{name} {value} needs {size / 2**30:.3g} GiB of memory "
                f"where {size / share / 2**30:.3g} GiB are left; lower it"
            )

    def destroy(self) -> None:
        if self.reduced:
            self.reduced.destroy()
        self.space.destroy()
