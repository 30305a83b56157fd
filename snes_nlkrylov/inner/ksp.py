"""The Python KSP of an inner solve. It chooses between Arnoldi's process and CG."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..records import Task, WindowUse
from ..vectors.space import Space
from ..window import Window
from .arnoldi import Arnoldi
from .cg import ConjugateGradients
from .projected import Projected
from .symmetry import Symmetry
from .system import LinearSystem

_Reason = PETSc.KSP.ConvergedReason


class InnerKrylov:
    """The KSP's context. It leaves p̂ in the KSP's solution, and v̂ in the window's inbox."""

    def __init__(
        self, space: Space, window: Window, use: WindowUse, capacity: int, preconditioned: bool
    ) -> None:
        self._space, self._window, self._use = space, window, use
        self.capacity, self._preconditioned = capacity, preconditioned
        Q = space.block(capacity + 1)
        Z = space.block(capacity) if preconditioned else Q
        self.arnoldi = Arnoldi(space, window, Q, Z)
        self._cg = ConjugateGradients(space, window, Q, Z)
        self.begin(allow_cg=False)
        self._task, self._budget = Task(0, 0.0, 0.0), capacity
        #: The last solve's products, and its small problem if it built a basis.
        self.products = 0
        self.projected: Projected | None = None

    def begin(self, allow_cg: bool) -> None:
        """Forget what the last nonlinear solve showed."""
        self.symmetry = Symmetry(allow_cg)

    def prepare(self, task: Task, budget: int) -> None:
        """`budget` is the most products that the limit on evaluations allows."""
        self._task, self._budget = task, budget

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        system, task, symmetry = self._system(ksp, b, x), self._task, self.symmetry
        self.products, self.projected = 0, None
        ksp.setConvergedReason(_Reason.CONVERGED_ITS)
        if task.steps == 1 and self._use is WindowUse.NONE:
            # One step has nothing to minimise, and its direction is of use even if v̂ ⊥ b.
            b.copy(x)
            system.precondition(b, x)
            system.multiply(x, system.image)
            ksp.setIterationNumber(1)
            return
        room = min(self.capacity, self._budget, self._space.dimension - len(system.V))
        steps = min(task.steps, room)
        # Augmentation orthogonalises against the whole basis, which must be orthogonal for that.
        full = task.keep_basis or self._use is WindowUse.AUGMENT
        symmetry.begin(ksp.getOperators()[0], self._preconditioned, steps, full)
        if symmetry.uses_cg:
            steps, sound = self._cg.solve(system, steps)
            if not sound:
                symmetry.give_up_cg()
        else:
            steps, finite = self._run_arnoldi(system, steps, room)
            if not finite:
                ksp.setConvergedReason(_Reason.DIVERGED_NANORINF)
        symmetry.end(steps)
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

    def _system(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> LinearSystem:
        operator, pc = ksp.getOperators()[0], ksp.getPC()
        null_space, goal = operator.getNullSpace(), self._task.rtol * self._task.norm

        def multiply(z: PETSc.Vec, w: PETSc.Vec) -> None:
            operator.mult(z, w)
            self.products += 1

        def precondition(q: PETSc.Vec, z: PETSc.Vec) -> None:
            if self._preconditioned:
                pc.apply(q, z)
                if null_space:
                    null_space.remove(z)

        def is_done(step: int, norm: float) -> bool:
            ksp.setIterationNumber(step)
            ksp.setResidualNorm(norm)
            ksp.monitor(step, norm)
            if norm <= goal:
                ksp.setConvergedReason(_Reason.CONVERGED_RTOL)
            return norm <= goal

        V = self._window.V if self._use is WindowUse.DEFLATE else self._window.V[:0]
        return LinearSystem(multiply, precondition, V, b, x, self._window.inbox.image, is_done)
