"""The solver's own monitor, with the quantities of the paper's convergence theory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

from .._petsc.linesearch import PetscLineSearch
from ..krylov.window import Window
from ..matrix_free.problem import Problem
from ..matrix_free.residual import Point
from ..newton.steps import NewtonSteps
from ..records import Counts, Step


@dataclass(frozen=True)
class Record:
    """What the monitor shows of one iteration. The paper's theory needs `bound` < 1."""

    iteration: int
    inner_steps: int
    #: The number of directions in the window.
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
        """η + μ, which bounds `inexactness`."""
        return self.eta + self.mu

    def __str__(self) -> str:
        return (
            f"{self.iteration:3d} nlKrylov inner {self.inner_steps:3d}, window {self.window:2d}, "
            f"step {self.step_length:.3g}, eta {self.eta:.3e}, mu {self.mu:.3e}, "
            f"eta+mu {self.bound:.3e}, inexactness {self.inexactness:.3e}"
        ) + "".join(f"; {note}" for note in self.notes)


class Monitor:
    """Gathers each iteration's record. In the paper's loop that costs a product and a reduction."""

    def __init__(self, snes: PETSc.SNES, sink: bool | Callable[..., object]) -> None:
        self._snes, self._sink = snes, sink if callable(sink) else None
        #: η, μ and the inexactness of the iteration under way, and its window's size.
        self._figures, self._size = (0.0, 0.0, 0.0), 0
        self._notes: list[str] = []
        #: Of Newton's loop: the last iteration that has its record, and the inner steps up to it.
        self._iteration = self._inner_steps = 0

    def _print(self, record: Record) -> None:
        snes = self._snes
        PETSc.Sys.Print("  " * (snes.getTabLevel() + 1) + str(record), comm=snes.comm)

    def note(self, text: str, again: bool = False) -> None:
        """Add a note to this iteration's record: only once, unless `again`."""
        if text and (again or text not in self._notes):
            self._notes.append(text)

    def measure(self, problem: Problem, window: Window, here: Point, step: Step) -> None:
        """Look at a proposed step, while the Jacobian is still the one that it was made with."""
        self._size = window.size
        self.note(window.last_change)
        self.note("short recurrence" if window.is_short else "")
        window.last_change = ""
        if not step.norm:
            return
        gap, left, *_ = window.inbox
        step.vector.copy(gap)
        problem.model.multiply_once(gap, left)
        left.aypx(-1.0, here.g)
        gap.waxpy(-1.0, step.model, left)
        norms = problem.space.norms(step.model, gap, left)
        eta, mu, inexactness = (norm / (here.merit or 1) for norm in norms)
        self._figures = eta, mu, inexactness

    def emit(self, iteration: int, inner_steps: int, length: float, linear: bool) -> None:
        """Print the iteration's record or hand it to the user's function, and begin the next."""
        self.note("linear update" if linear else "")
        notes, self._notes = tuple(self._notes), []
        record = Record(iteration, inner_steps, self._size, length, *self._figures, notes)
        self._figures, self._size = (0.0, 0.0, 0.0), 0
        (self._sink or self._print)(record)

    def emit_newtons(self, steps: NewtonSteps | None, counts: Counts, iteration: int) -> None:
        """Emit the step of PETSc's loop that led to this iteration. Its images are exact: μ = 0."""
        is_new, self._iteration = iteration > self._iteration, iteration
        if not is_new:
            return
        total = counts.inner_steps if steps else self._snes.getLinearSolveIterations()
        inner_steps, self._inner_steps = total - self._inner_steps, total
        if steps:
            eta = steps.linear.left_of_residual
            self._figures, self._size = (eta, 0.0, eta), steps.linear.window_size
        self.note("" if steps else "Newton's step")
        self.emit(iteration, inner_steps, PetscLineSearch(self._snes).length(), linear=False)


def print_active_set(problem: Problem, iteration: int, here: Point) -> None:
    """The line of -snes_vi_monitor."""
    if problem.bounds:
        held_low, low, held_high, high, bounded = problem.bounds.count_active(here.x, here.f)
        held, snes = held_low + held_high, problem.snes
        PETSc.Sys.Print(
            f"{'  ' * snes.getTabLevel()}{iteration:3d} SNES VI Function norm {here.norm:g} "
            f"Active lower constraints {held_low}/{low} upper constraints {held_high}/{high} "
            f"Percent of total {held / here.x.getSize():g} "
            f"Percent of bounded {held / (bounded or 1):g}",
            comm=snes.comm,
        )
