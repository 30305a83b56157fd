"""One inner cycle: the paper's subroutine SR, by Arnoldi's process or by conjugate gradients."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..records import Ending, Method, Pair, Stop, Task, WindowUse
from .arnoldi import Arnoldi, Projected, Symmetry
from .cg import ConjugateGradients
from .operator import LinearSystem, Operator, Show
from .space import Space
from .window import Window


class Cycle:
    """Turns the window's residual into a direction p̂ and its image v̂, in the window's inbox."""

    def __init__(
        self, space: Space, window: Window, use: WindowUse, capacity: int, has_pc: bool
    ) -> None:
        """`capacity` is the most vectors in a Krylov basis."""
        self._space, self._window, self._use, self._capacity = space, window, use, capacity
        # Q is the basis, and Z its image under a right preconditioner.
        Q = space.block(capacity + 1)
        Z = space.block(capacity) if has_pc else Q
        self.arnoldi = Arnoldi(space, window, Q, Z)
        self._cg = ConjugateGradients(space, window, Q, Z)
        self.forget_symmetry(allow_cg=False)
        #: The residual norm that the last cycle reached, and its small problem if it has one.
        self.norm = 0.0
        self.projected: Projected | None = None
        #: The first norm of the cycle under way, and its steps.
        self._start, self._steps_so_far = 0.0, 0

    def forget_symmetry(self, allow_cg: bool) -> None:
        # Augmentation orthogonalises against the whole basis, which CG does not keep.
        self.symmetry = Symmetry(allow_cg and self._use is not WindowUse.AUGMENT)

    def run(self, operator: Operator, task: Task, budget: int, show: Show | None) -> Pair:
        """`budget` is the most products that it may take."""
        system, symmetry = self._system(operator, task, show), self.symmetry
        self.projected, self.norm = None, self._window.residual_norm
        if task.steps == 1 and self._use is WindowUse.NONE:
            # One step has nothing to minimise, and its direction is of use even if v̂ ⊥ b.
            (system.precondition or PETSc.Vec.copy)(system.b, system.x)
            system.multiply(system.x, system.image)
            return Pair(system.x, system.image, 1)
        room = min(self._capacity, budget, self._space.dimension - len(system.V))
        steps = min(task.steps, room)
        symmetry.begin(operator, steps, task.keep_basis or self._use is WindowUse.AUGMENT)
        if symmetry.uses_cg:
            steps, is_sound = self._cg.solve(system, steps)
            if not is_sound:
                symmetry.give_up_cg()
        else:
            steps = self._run_arnoldi(system, task, steps, room)
        symmetry.end(steps)
        self._steps_so_far = 0
        return Pair(system.x, system.image, steps, symmetry.short)

    def build_pair_so_far(self) -> bool:
        """Put the pair of the Arnoldi process under way into the inbox. False if there is none."""
        if steps := self._steps_so_far:
            gamma = self.arnoldi.projected(self._start, steps).minimiser()
            self.arnoldi.assemble(gamma, *self._window.inbox[:2])
        return steps > 0

    def _run_arnoldi(self, system: LinearSystem, task: Task, steps: int, room: int) -> int:
        slots = self._window.slots_by_age() if self._use is WindowUse.AUGMENT else []
        slots = slots[max(0, len(slots) - (room - steps)) :]
        start, taken = self.arnoldi.build(system, self.symmetry, steps, slots, task.images_hold)
        if not math.isfinite(start):
            raise Stop(Ending.PRODUCT_NOT_FINITE)
        if taken:
            self.projected = self.arnoldi.projected(start, taken)
            self.arnoldi.assemble(self.projected.minimiser(), system.x, system.image)
        else:
            system.x.zeroEntries()
            system.image.zeroEntries()
        return taken

    def _system(self, operator: Operator, task: Task, show: Show | None) -> LinearSystem:
        window = self._window
        goal = task.rtol * window.residual_norm

        def is_done(step: int, norm: float) -> bool:
            self.norm, self._steps_so_far = norm, step
            self._start = self._start if step else norm
            return bool(show and show(step, norm)) or norm <= goal

        return LinearSystem(
            operator.multiply,
            operator.precondition if operator.has_pc else None,
            window.V if self._use is WindowUse.DEFLATE else window.V[:0],
            window.residual,
            window.inbox.direction,
            window.inbox.image,
            is_done,
        )


def basis_capacity(method: Method, m: int, k: int, dimension: int) -> int:
    return min(m + k * (method.use is WindowUse.AUGMENT), max(dimension, 1))
