"""The directions that a plan can name."""

from __future__ import annotations

from collections.abc import Callable

from ..records import Direction, Pair, Plan, Point
from ..window import Window

Source = Callable[[Point, Window, Plan], Pair | None]


class Directions:
    def __init__(self, sources: dict[Direction, Source]) -> None:
        self._sources = sources
        self.inner_steps = self.secant_steps = 0

    def __call__(self, here: Point, window: Window, plan: Plan) -> Pair | None:
        if plan.direction is Direction.NONE:
            return None
        pair = self._sources[plan.direction](here, window, plan)
        if plan.direction is Direction.SECANT:
            self.inner_steps += 1
            self.secant_steps += not plan.set_up_cause
        elif pair:
            self.inner_steps += pair.inner_steps
        return pair
