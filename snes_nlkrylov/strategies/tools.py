"""What a strategy works with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..control.account import Account
from ..control.prices import Prices
from ..directions.linear import LinearStore
from ..directions.prediction import PastSolves
from ..directions.subroutine import Template
from ..inner.ksp import InnerKrylov
from ..problem.problem import Problem
from ..records import Iterate, Method, Point, Step, Stopping
from ..window import Window


class Report(Protocol):
    """Whoever hears of the iterations, and says when to stop."""

    def __call__(self, iterate: Iterate) -> bool: ...
    def rewind(self, point: Point, iteration: int) -> None: ...
    def renew_limits(self) -> None: ...
    @property
    def iteration(self) -> int: ...


class Watcher(Protocol):
    def measure(self, here: Point, step: Step, window_size: int) -> None: ...
    def note(self, text: str, again: bool = False) -> None: ...


class Pricing(Protocol):
    def __call__(self, problem: Problem, account: Account) -> Prices: ...


@dataclass(slots=True)
class Tools:
    problem: Problem
    stopping: Stopping
    method: Method
    m: int
    #: The paper's residual update, and its angle.
    update: str
    theta: float
    window: Window
    template: Template
    krylov: InnerKrylov | None
    linear: LinearStore | None
    account: Account
    pricing: Pricing
    past: PastSolves | None
    monitor: Watcher | None
    #: Whether the solve goes on from the last root, or under a TS.
    is_on_path: bool
    #: Whether its last step must be on a new Jacobian; and whether the residual fills that too.
    ends_fresh: bool
    residual_refills: bool
