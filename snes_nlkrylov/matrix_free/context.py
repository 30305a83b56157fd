"""What a loop in Python is given, and the iterates that it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..extras.bounded_steps import BoundedSteps
from ..krylov.cycle import Cycle
from ..krylov.window import Window
from ..newton.history import PastSolves
from ..records import Method, Step, Stopping
from .problem import Problem
from .residual import Point
from .subroutine import WindowStepper


class OuterIterate(NamedTuple):
    """What a loop yields for each iteration of the SNES."""

    point: Point
    #: What the convergence test compares with stol·‖x‖. It is infinite if a small step would be
    #: no sign of a small error.
    tested_step_norm: float
    #: The line search's α.
    length: float = 1.0
    #: False for a point that may meet the tolerance and still be far from the root.
    may_converge: bool = True
    #: A step from `point` at whose end f was not called. The monitors see its linear residual.
    linear_update: Step | None = None
    #: ‖x‖ and the step's norm, if PETSc's line search has computed them and set the update vector.
    search_norms: tuple[float, float] | None = None


class Report(Protocol):
    """Shows iterates to the SNES, and says when to stop. `snes/report.py` implements it."""

    iteration: int

    def __call__(self, iterate: OuterIterate) -> bool: ...
    def go_back(self, point: Point, iteration: int) -> None: ...
    def renew_limits(self) -> None: ...


class StepMonitor(Protocol):
    """Gathers the lines of -snes_nlkrylov_monitor. `snes/monitor.py` implements it."""

    def measure(self, problem: Problem, window: Window, here: Point, step: Step) -> None: ...
    def note(self, text: str, again: bool = False) -> None: ...


@dataclass(slots=True)
class SolveContext:
    """The problem, the method and the work space of one solve, which all its loops share."""

    problem: Problem
    stopping: Stopping
    method: Method
    #: The most steps of an inner solve.
    m: int
    #: The residual update: "nonlinear", "linear" or "adaptive".
    update: str
    #: The paper's θ, the largest 1 - cos(angle) at which the linear residual is trusted.
    theta: float
    window: Window
    stepper: WindowStepper
    #: Our own inner solve. None if a stock KSP or the user's subroutine takes its place.
    cycle: Cycle | None
    #: The earlier solves that predict a first step, if recycling is on.
    past: PastSolves | None
    monitor: StepMonitor | None
    #: Whether the solve goes on from an earlier root, or runs under a TS.
    is_warm: bool
    #: Our linear solves for Newton's steps within bounds. None leaves them to the KSP.
    bounded_steps: BoundedSteps | None
