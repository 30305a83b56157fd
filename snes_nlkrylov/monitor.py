"""The solver's own monitor, with the quantities of the paper's convergence theory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from .system import System
from .workspace import Workspace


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

    def __init__(self, system: System, work: Workspace, sink: bool | Callable[..., object]) -> None:
        self._system, self._work = system, work
        self._sink = sink if callable(sink) else self._print
        self._figures = 0.0, 0.0, 0.0
        self._window = 0
        self._notes: list[str] = []

    def _print(self, record: Record) -> None:
        snes = self._system.snes
        PETSc.Sys.Print("  " * (snes.getTabLevel() + 1) + str(record), comm=snes.comm)

    def note(self, text: str) -> None:
        if text and text not in self._notes:
            self._notes.append(text)

    def measure(self) -> None:
        """Look at the proposed step, while the Jacobian is still the one at x."""
        work = self._work
        left, gap = work.window.new_image, work.window.new_direction
        self._system.multiply(work.step, left)
        left.aypx(-1.0, work.now.f)
        gap.waxpy(-1.0, work.model, left)
        eta, mu, inexactness = (n / work.now.norm for n in work.space.norms(work.model, gap, left))
        self._figures, self._window = (eta, mu, inexactness), work.window.size
        self.note(work.window.news)
        work.window.news = ""

    def emit(self, iteration: int, inner_steps: int, length: float) -> None:
        notes, self._notes = tuple(self._notes), []
        self._sink(Record(iteration, inner_steps, self._window, length, *self._figures, notes))
