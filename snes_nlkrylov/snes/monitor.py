"""The solver's own monitor, with the quantities of the paper's convergence theory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from ..inner.ksp import InnerKrylov
from ..problem.problem import Problem
from ..records import Point, Step
from ..window import Window


@dataclass(frozen=True)
class Record:
    """One iteration. The theory promises convergence while `inexactness` ≤ `bound` < 1."""

    iteration: int
    inner_steps: int
    window: int
    step_length: float
    #: ‖f - Vy‖/‖f‖: what the linear model leaves.
    eta: float
    #: ‖(JP - V)y‖/‖f‖: how far the window is from the present Jacobian.
    mu: float
    #: ‖f - JPy‖/‖f‖: how far the step is from Newton's.
    inexactness: float
    #: Restarts with their cause, linear updates and short recurrences.
    notes: tuple[str, ...]

    @property
    def bound(self) -> float:
        return self.eta + self.mu

    def __str__(self) -> str:
        return (
            f"{self.iteration:3d} nlKrylov inner {self.inner_steps:3d}, window {self.window:2d}, "
            f"step {self.step_length:.3g}, eta {self.eta:.3e}, mu {self.mu:.3e}, "
            f"eta+mu {self.bound:.3e}, inexactness {self.inexactness:.3e}"
        ) + "".join(f"; {note}" for note in self.notes)


class Monitor:
    """Costs one Jacobian product and one reduction a step, and so exists only when asked for."""

    def __init__(
        self,
        problem: Problem,
        window: Window,
        krylov: InnerKrylov | None,
        sink: bool | Callable[..., object],
    ) -> None:
        self._problem, self._window, self._krylov = problem, window, krylov
        self._sink = sink if callable(sink) else None
        self._figures, self._size = (0.0, 0.0, 0.0), 0
        self._notes: list[str] = []

    def _print(self, record: Record) -> None:
        snes = self._problem.snes
        PETSc.Sys.Print("  " * (snes.getTabLevel() + 1) + str(record), comm=snes.comm)

    def note(self, text: str, again: bool = False) -> None:
        if text and (again or text not in self._notes):
            self._notes.append(text)

    def measure(self, here: Point, step: Step, window_size: int) -> None:
        """Look at a proposed step, while the Jacobian is still the one that it was made with."""
        self._size = window_size
        self.note(self._window.last_change)
        self._window.last_change = ""
        if not step.norm:
            return
        model, (gap, left, _, _) = self._problem.model, self._window.inbox
        step.vector.copy(gap)
        if step.vector is not self._window.step:
            model.adopt(gap)
        model.multiply_once(gap, left)
        left.aypx(-1.0, here.g)
        gap.waxpy(-1.0, step.model, left)
        norms = self._problem.space.norms(step.model, gap, left)
        eta, mu, inexactness = (norm / (here.merit or 1) for norm in norms)
        self._figures = eta, mu, inexactness

    def emit(self, iteration: int, inner_steps: int, length: float, linear: bool) -> None:
        self.note("short recurrence" if self._krylov and self._krylov.symmetry.short else "")
        self.note("linear update" if linear else "")
        notes, self._notes = tuple(self._notes), []
        record = Record(iteration, inner_steps, self._size, length, *self._figures, notes)
        self._figures, self._size = (0.0, 0.0, 0.0), 0
        (self._sink or self._print)(record)


def print_active_set(problem: Problem, iteration: int, here: Point) -> None:
    """The line of -snes_vi_monitor."""
    if problem.bounds:
        held_low, low, held_high, high, bounded = problem.bounds.census(here.x, here.f)
        held, snes = held_low + held_high, problem.snes
        PETSc.Sys.Print(
            f"{'  ' * snes.getTabLevel()}{iteration:3d} SNES VI Function norm {here.norm:g} "
            f"Active lower constraints {held_low}/{low} upper constraints {held_high}/{high} "
            f"Percent of total {held / here.x.getSize():g} "
            f"Percent of bounded {held / (bounded or 1):g}",
            comm=snes.comm,
        )
