"""Small solves that go on from their last root, for which even a hook costs too much."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.bounds import has_bounds
from .._petsc.callbacks import with_traps
from .._petsc.snes import Loop
from ..newton.history import remember_root
from ..newton.loop import unlock_after_exception


class SmallSeries:
    """Runs PETSc's loop with no hook. Such a start is warm, so no last resort would follow."""

    def __init__(self) -> None:
        self._root, self._is_open, self._has_moved = PETSc.Vec(), False, False

    def begin(self, root: PETSc.Vec) -> None:
        self._root, self._is_open = root.copy(self._root), True

    def goes_on(self, snes: PETSc.SNES) -> bool:
        return self._is_open and snes.getSolution().equal(self._root) and not has_bounds(snes)

    def solve(self, snes: PETSc.SNES, loop: Loop) -> None:
        try:
            with_traps(loop, snes)
        except BaseException:
            unlock_after_exception(snes)
            raise
        if snes.getConvergedReason() > 0:
            snes.getSolution().copy(self._root)
            self._has_moved = True

    def end(self) -> None:
        if self._has_moved:
            remember_root(self._root)
        self._is_open = self._has_moved = False

    def destroy(self) -> None:
        self.end()
        self._root.destroy()
