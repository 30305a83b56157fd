"""The time that a solve spends outside this package. No default solve reads it."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

Call = Callable[..., Any]


class Timed:
    """Marks the calls that leave this package, and those that come back. This one times nothing."""

    def __call__(self, call: Call) -> Call:
        """Wrap a call into PETSc or the application."""
        return call

    def own(self, call: Call) -> Call:
        """Wrap a function of ours that PETSc calls."""
        return call


untimed = Timed()


class Stopwatch(Timed):
    """Adds up the seconds in the calls that leave this package."""

    def __init__(self) -> None:
        self._seconds, self._left_at = 0.0, 0.0

    @property
    def seconds(self) -> float:
        return self._seconds + (time.perf_counter() - self._left_at if self._left_at else 0.0)

    def __call__(self, call: Call) -> Call:
        return self._wrap(call, is_outside=True)

    def own(self, call: Call) -> Call:
        return self._wrap(call, is_outside=False)

    def _wrap(self, call: Call, is_outside: bool) -> Call:
        def timed(*arguments: Any) -> Any:
            was_outside = bool(self._left_at)
            self._turn(is_outside)
            try:
                return call(*arguments)
            finally:
                self._turn(was_outside)

        return timed

    def _turn(self, is_outside: bool) -> None:
        self._seconds, self._left_at = self.seconds, time.perf_counter() if is_outside else 0.0
