"""What a loop in Python works with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...linear.cycle import Cycle
from ...linear.window import Window
from ...records import Method, Step, Stopping
from ..prediction import PastSolves
from ..problem.points import Point
from ..problem.problem import Problem
from .bounded_steps import BoundedSteps
from .subroutine import WindowStepper


class OuterIterate(NamedTuple):
    """What a loop hands to the SNES as one iteration."""

    point: Point
    #: The norm of the last step, or infinity if a small one would be no sign of a small error.
    step_norm: float
    length: float = 1.0
    #: False for a point that may meet the tolerance and still be far from the root.
    may_converge: bool = True
    #: For a linear update: the step from `point` whose end the monitors see.
    linear_update: Step | None = None
    #: For a step of PETSc's line search, which has left the update vector as it should be.
    x_norm: float | None = None


class Report(Protocol):
    """Whoever hears of the iterations, and says when to stop."""

    iteration: int

    def __call__(self, iterate: OuterIterate) -> bool: ...
    def go_back(self, point: Point, iteration: int) -> None: ...
    def renew_limits(self) -> None: ...


class StepMonitor(Protocol):
    """The solver's own monitor."""

    def measure(self, problem: Problem, window: Window, here: Point, step: Step) -> None: ...
    def note(self, text: str, again: bool = False) -> None: ...


@dataclass(slots=True)
class SolveContext:
    """The problem, the method and the work space of one solve."""

    problem: Problem
    stopping: Stopping
    method: Method
    m: int
    #: The paper's residual update, and its angle.
    update: str
    theta: float
    window: Window
    stepper: WindowStepper
    #: Our own inner cycle, unless a stock KSP or a subroutine takes its place.
    cycle: Cycle | None
    past: PastSolves | None
    monitor: StepMonitor | None
    #: Whether the solve goes on from an earlier root, or under a TS.
    is_warm: bool
    #: The linear level, for Newton's steps within bounds.
    bounded_steps: BoundedSteps | None
