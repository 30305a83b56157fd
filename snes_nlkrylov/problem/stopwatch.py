"""The time that a solve spends outside this package. No default solve reads it."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

Call = Callable[..., Any]
#: Wraps a call into PETSc or the application.
Timed = Callable[[Call], Call]


def untimed(call: Call) -> Call:
    return call


class Stopwatch:
    def __init__(self) -> None:
        self.seconds = 0.0

    def __call__(self, call: Call) -> Call:
        def timed(*arguments: Any) -> Any:
            # What nested calls add in the meantime is part of this one.
            began = time.perf_counter() - self.seconds
            try:
                return call(*arguments)
            finally:
                self.seconds = time.perf_counter() - began

        return timed
