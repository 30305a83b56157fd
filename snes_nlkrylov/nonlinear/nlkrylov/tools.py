"""What a loop in Python works with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ...linear.cycle import Cycle
from ...linear.window import Window
from ...records import Iterate, Method, Point, Step, Stopping
from ..prediction import PastSolves
from ..problem.problem import Problem
from .bounded_steps import BoundedSteps
from .subroutine import Template


class Report(Protocol):
    """Whoever hears of the iterations, and says when to stop."""

    iteration: int

    def __call__(self, iterate: Iterate) -> bool: ...
    def go_back(self, point: Point, iteration: int) -> None: ...
    def renew_limits(self) -> None: ...


class Watcher(Protocol):
    """The solver's own monitor."""

    def measure(self, problem: Problem, window: Window, here: Point, step: Step) -> None: ...
    def note(self, text: str, again: bool = False) -> None: ...


@dataclass(slots=True)
class Tools:
    """The problem, the method and the work space of one solve."""

    problem: Problem
    stopping: Stopping
    method: Method
    m: int
    #: The paper's residual update, and its angle.
    update: str
    theta: float
    window: Window
    template: Template
    #: Our own inner cycle, unless a stock KSP or a subroutine takes its place.
    krylov: Cycle | None
    past: PastSolves | None
    monitor: Watcher | None
    #: Whether the solve goes on from an earlier root, or under a TS.
    is_warm: bool
    #: The linear level, for Newton's steps within bounds.
    steps: BoundedSteps | None
