"""The Python KSP of an inner solve. It chooses between Arnoldi's process and CG."""

from __future__ import annotations

import math

from petsc4py import PETSc

from .._petsc.ksp import is_monitored, show_step
from ..problem.model import Model
from ..records import Task, WindowUse
from ..vectors.space import Block, Space
from ..window import Window
from .arnoldi import Arnoldi
from .cg import ConjugateGradients
from .projected import Projected
from .symmetry import Symmetry
from .system import LinearSystem

_Reason = PETSc.KSP.ConvergedReason


class InnerKrylov:
    """The KSP's context. It leaves p̂ in the KSP's solution, and v̂ in the window's inbox."""

    def __init__(self, space: Space, window: Window, use: WindowUse, Q: Block, Z: Block) -> None:
        """Q is the basis, and Z its image under a right preconditioner."""
        self._space, self._window, self._use = space, window, use
        self._longest = len(Q) - 1
        self.arnoldi = Arnoldi(space, window, Q, Z)
        self._cg = ConjugateGradients(space, window, Q, Z)
        self.begin(allow_cg=False)
        self._norm = 0.0
        self._task, self._budget = Task(0, 0.0), 0
        #: The last solve's small problem, if it built a basis.
        self.projected: Projected | None = None

    def begin(self, allow_cg: bool) -> None:
        """Forget what the last nonlinear solve showed."""
        self.symmetry = Symmetry(allow_cg)

    def prepare(self, model: Model, task: Task, budget: int, watcher: PETSc.KSP | None) -> None:
        """`budget` is the most products that the limit on evaluations allows."""
        self._model, self._task, self._budget, self._watcher = model, task, budget, watcher

    def release(self) -> None:
        """Let go of the solve. Through the model, we would keep our own SNES alive."""
        self.__dict__.pop("_model", None)
        self._watcher = None

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        system, task, symmetry = self._system(ksp, x), self._task, self.symmetry
        self.projected = None
        ksp.setConvergedReason(_Reason.CONVERGED_ITS)
        if task.steps == 1 and self._use is WindowUse.NONE:
            # One step has nothing to minimise, and its direction is of use even if v̂ ⊥ b.
            (system.precondition or PETSc.Vec.copy)(system.b, x)
            system.multiply(x, system.image)
            ksp.setIterationNumber(1)
            return
        room = min(self._longest, self._budget, self._space.dimension - len(system.V))
        steps = min(task.steps, room)
        # Augmentation orthogonalises against the whole basis, which must be orthogonal for that.
        full = task.keep_basis or self._use is WindowUse.AUGMENT
        symmetry.begin(self._model, steps, full)
        if symmetry.uses_cg:
            steps, sound = self._cg.solve(system, steps)
            if not sound:
                symmetry.give_up_cg()
        else:
            steps, finite = self._run_arnoldi(system, steps, room)
            if not finite:
                ksp.setConvergedReason(_Reason.DIVERGED_NANORINF)
        symmetry.end(steps)
        ksp.setResidualNorm(self._norm if self._norm >= 0 else math.inf)
        ksp.setIterationNumber(steps)

    def _run_arnoldi(self, system: LinearSystem, steps: int, room: int) -> tuple[int, bool]:
        slots = self._window.slots_by_age() if self._use is WindowUse.AUGMENT else []
        slots = slots[max(0, len(slots) - (room - steps)) :]
        start, taken = self.arnoldi.build(
            system, self.symmetry, steps, slots, self._task.images_hold
        )
        if math.isfinite(start) and taken:
            self.projected = self.arnoldi.projected(start, taken)
            self.arnoldi.assemble(self.projected.minimiser(), system.x, system.image)
        else:
            system.image.zeroEntries()
        return taken, math.isfinite(start)

    def _system(self, ksp: PETSc.KSP, x: PETSc.Vec) -> LinearSystem:
        model, window = self._model, self._window
        goal = self._task.rtol * window.residual_norm
        watchers = [ksp] * is_monitored(ksp) + [self._watcher] * bool(self._watcher)

        def is_done(step: int, norm: float) -> bool:
            self._norm = norm
            for watcher in watchers:
                show_step(watcher, step, norm)
            if norm <= goal:
                ksp.setConvergedReason(_Reason.CONVERGED_RTOL)
            return norm <= goal

        V = window.V if self._use is WindowUse.DEFLATE else window.V[:0]
        return LinearSystem(
            model.product,
            model.right_preconditioner,
            V,
            window.residual,
            x,
            window.inbox.image,
            is_done,
        )
