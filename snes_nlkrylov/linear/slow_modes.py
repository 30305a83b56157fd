"""Linear solves under an expensive or a direct PC, where its applications are the cost."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..constants import BALANCED, CONTRACTS, LONG_ROW, LONG_SOLVE, STAGNATION
from ..krylov.operator import IsDone, Show
from ..krylov.space import Space
from ..records import Aim, Outcome
from ..watchdog import Backoff, Watchdog
from .account import digits
from .gcr import Gcr
from .weighted import WeightedSystem

#: A first step that leaves less of the residual has met an exact PC, for which sides are alike.
EXACT = 1e-8
#: A first step that leaves more shows a PC that cuts the error and not the residual.
POOR = 0.5
#: This part of the steps that old factors may take shows whether they will be enough.
SHOWS_RATE = 0.25
#: A window's images and its orthogonalisation cost about what is saved if it leaves this part of
#: the steps. It is judged over so many solves.
WINDOW_PAYS, TRIAL_SOLVES = 0.75, 4


class SlowModeSolver:
    """Runs flexible GCR to an aim, and keeps the slow modes of long solves for the next."""

    def __init__(self, space: Space, system: WeightedSystem, steps: int, k: int) -> None:
        """It restarts after so many `steps`, and keeps up to k directions."""
        self.space, self._system, self.steps, self._k = space, system, steps, k
        size = min(k + steps, space.dimension + 1)
        self._gcr = Gcr(space, space.block(size), space.block(size), space.block(min(k, size - 1)))
        self._left = space.vector()
        self._version = 0
        self.forget()

    @property
    def is_window_paused(self) -> bool:
        return self._windows.is_paused

    @property
    def window_size(self) -> int:
        return self._gcr.window_size

    def forget(self) -> None:
        self._gcr.forget()
        #: The steps a digit of the last solve that began with no window.
        self._pace = math.inf
        #: The steps of the solves since then, and what they would have been at that pace.
        self._taken: list[tuple[int, float]] = []
        self._windows = Backoff()

    def solve(
        self, g: PETSc.Vec, z: PETSc.Vec, x: PETSc.Vec, aim: Aim, limit: float, show: Show | None
    ) -> Outcome:
        """Solve J·x = g in at most `limit` steps. z is M⁻¹g, and the first direction."""
        gcr, watchdog = self._gcr, Watchdog(STAGNATION, CONTRACTS)
        norm, z_norm = (size or 1.0 for size in self.space.norms(g, z))
        self._begin(g, z)
        steps, goal, has_direction, is_exact = 1, aim.reduction, True, not self._k
        if show:
            show(0, z_norm if gcr.is_left else norm)
        while True:
            if show:
                show(steps, gcr.norm)
            # Once no new direction is found, the estimate of the error means nothing.
            by_error = gcr.preconditioned_norm / z_norm * has_direction
            reduction = gcr.norm / z_norm if gcr.is_left else max(gcr.norm / norm, by_error)
            is_over = not (has_direction and steps < limit and watchdog.allows(gcr.norm))
            is_over |= is_exact and _is_hopeless(steps, limit, reduction, aim)
            if reduction <= goal or is_over:
                shortfall = self._shortfall(g, norm, aim)
                has_arrived = reduction <= aim.reduction and (shortfall <= 1 or not has_direction)
                if has_arrived or is_over:
                    break
                goal = reduction / shortfall
            if gcr.is_full:
                gcr.restart()
            steps, has_direction = steps + 1, gcr.iterate(self._system)
        gcr.step.copy(x)
        self.note_solve(steps, reduction)
        return Outcome(steps, reduction, has_arrived)

    def iterate(self, g: PETSc.Vec, z: PETSc.Vec, is_done: IsDone) -> None:
        """Take steps on J·x = g until `is_done` says so, or they stagnate. z is M⁻¹g.

        It gets the residual's norm after each step, on the side where the KSP has the PC.
        """
        gcr, system, watchdog = self._gcr, self._system, Watchdog(STAGNATION, CONTRACTS)
        self._begin(g, z)
        while True:
            if gcr.is_full:
                gcr.restart()
            norm = gcr.preconditioned_residual_norm(system) if system.is_left else gcr.norm
            if is_done(norm) or not (watchdog.allows(gcr.norm) and gcr.iterate(system)):
                return

    def build_solution(self, x: PETSc.Vec) -> None:
        """That of the last step of `iterate`, also from within `is_done`."""
        self._gcr.update_step()
        self._gcr.step.copy(x)

    def note_solve(self, steps: int, reduction: float) -> None:
        """Weigh the window against solves without one, and pause it if it saves too little."""
        if not self.window_size:
            self._pace, self._taken = steps / (digits(reduction) or math.inf), []
            self._windows.count_down()
            return
        self._taken.append((steps, self._pace * digits(reduction)))
        if len(self._taken) == TRIAL_SOLVES:
            taken, without = map(sum, zip(*self._taken))
            self._taken = []
            self._windows.note(has_paid := taken <= WINDOW_PAYS * without)
            if not has_paid:
                self._gcr.drop_window()

    def _begin(self, g: PETSc.Vec, z: PETSc.Vec) -> None:
        gcr, system = self._gcr, self._system
        if self._version != system.version:
            gcr.note_new_operator(long_solve(system))
        self._version = system.version
        if self._windows.is_paused:
            gcr.drop_window()
        gcr.begin(system, g, z)
        # Weighted rows can stall where the application's left-preconditioned KSP does not. And a
        # multigrid cycle often raises the residual, so that a loose solve ends sooner on the left.
        if system.is_left and gcr.gain > (
            EXACT if system.is_weighted else math.inf if gcr.is_long else POOR
        ):
            gcr.turn_left(system, z)

    def _shortfall(self, g: PETSc.Vec, norm: float, aim: Aim) -> float:
        """The factor by which the true residual of the present step misses the aim."""
        gcr, system, shortfall = self._gcr, self._system, 0.0
        gcr.update_step()
        left = gcr.residual
        if gcr.is_left:
            left = self._left
            system.multiply(gcr.step, left)
            left.aypx(-1.0, g)
            # An old PC is blind to rows that have shrunk since.
            allowed = min(BALANCED * aim.reduction, POOR if system.is_weighted else math.inf)
            shortfall = self.space.norms(left)[0] / norm / allowed
        if aim.norm < math.inf:
            shortfall = max(shortfall, self.space.norms(system.unweighted(left))[0] / aim.norm)
        return shortfall


def long_solve(system: WeightedSystem) -> float:
    """The steps beyond which a solve's slow modes are worth a product each to keep."""
    return LONG_SOLVE * max(LONG_ROW / (system.entries or LONG_ROW), 1)


def _is_hopeless(steps: int, limit: float, reduction: float, aim: Aim) -> bool:
    """Whether a solve on old factors would pass its limit. Their rate shows early, and holds."""
    is_known = steps >= max(SHOWS_RATE * limit, 2)
    return is_known and steps * digits(aim.reduction) > limit * digits(reduction)
