"""The time that a solve spends outside this package. No default solve reads it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Timed:
    """Adds up the seconds in the calls that leave this package. If it is off, it wraps nothing."""

    def __init__(self, is_on: bool) -> None:
        self._is_on = is_on
        self._seconds, self._left_at = 0.0, 0.0

    @property
    def seconds(self) -> float:
        return self._seconds + (time.perf_counter() - self._left_at if self._left_at else 0.0)

    def __call__(self, call: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a call into PETSc or the application."""
        return self._during(is_outside=True)(call) if self._is_on else call

    def own(self, call: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function of ours that PETSc calls."""
        return self._during(is_outside=False)(call) if self._is_on else call

    @contextmanager
    def _during(self, is_outside: bool) -> Iterator[None]:
        was_outside = bool(self._left_at)
        self._turn(is_outside)
        try:
            yield
        finally:
            self._turn(was_outside)

    def _turn(self, is_outside: bool) -> None:
        self._seconds, self._left_at = self.seconds, time.perf_counter() if is_outside else 0.0


untimed = Timed(is_on=False)
