"""The directions that a plan can name."""

from __future__ import annotations

from ..records import Direction, Pair, Plan, Point
from ..window import Window
from .krylov import Krylov
from .recycled import Recycled
from .subroutine import UserSubroutine


class Directions:
    def __init__(self, subroutine: Krylov | UserSubroutine, recycled: Recycled | None) -> None:
        self._kinds = {Direction.SUBROUTINE: subroutine, Direction.RECYCLED: recycled}
        self.inner_steps = 0

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair | None:
        source = self._kinds.get(plan.direction)
        pair = source(here, window, plan) if source else None
        self.inner_steps += pair.inner_steps if pair else 0
        return pair
