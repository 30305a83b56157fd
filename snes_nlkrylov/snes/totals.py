"""The work of all solves with one options prefix, from PETSc's own log."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._petsc.calls import Array
from .._petsc.log import logging, read_events
from ..linear.prices import Prices
from ..stopwatch import Stopwatch

#: A residual, an assembly, a set-up and a PC application; then a set-up's work on blocks.
_EVENTS = "SNESFunctionEval", "SNESJacobianEval", "PCSetUp", "PCApply", "PCSetUpOnBlocks"


@dataclass(frozen=True)
class Work:
    count: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Totals:
    """Seconds are this rank's, by the wall clock."""

    solves: int
    failures: int
    #: The solves in which Newton took steps, and those in which a last resort did.
    newton_solves: int
    last_resorts: int
    residuals: Work
    assemblies: Work
    set_ups: Work
    pc_applications: Work
    #: Those in this package's own code, and those of the whole solves.
    own_seconds: float
    seconds: float
    #: For -snes_nlkrylov_costs; None until there has been a step.
    costs: tuple[float, float, float, float] | None


class Meter:
    """Adds up the calls and seconds of solves."""

    def __init__(self) -> None:
        self.stopwatch = Stopwatch()
        #: The counts and the seconds of the events, and below them our own and all seconds.
        self._sums = np.zeros((3, len(_EVENTS)))
        self._began: Array | None = None

    def _read(self) -> Array:
        clocks, now = np.zeros(len(_EVENTS)), time.perf_counter()
        clocks[:2] = now - self.stopwatch.seconds, now
        return np.vstack([read_events(_EVENTS), clocks])

    @contextmanager
    def running(self) -> Iterator[None]:
        if self._began is not None:  # a solve inside one with the same prefix is part of that
            yield
            return
        with logging():
            self._began = self._read()
            try:
                yield
            finally:
                self._sums, self._began = self._so_far(), None

    def _so_far(self) -> Array:
        return self._sums if self._began is None else self._sums + self._read() - self._began

    def figures(self) -> tuple[list[Work], float, float]:
        """The work of the four calls, our own seconds, and all seconds."""
        counts, seconds, (own, whole, *_) = self._so_far().tolist()
        seconds[2] += seconds[4]
        return [Work(round(count), s) for count, s in zip(counts[:4], seconds)], own, whole

    def costs(self) -> Prices | None:
        """Seconds a call. Products and our own work come with each residual and PC application."""
        work, _, whole = self.figures()
        steps = work[0].count + work[3].count
        if work[0].count < 2 or not whole > 0:
            return None
        rest = max(whole - sum(w.seconds for w in work), 0.0) / steps
        residual, assembly, set_up, application = (w.seconds / (w.count or 1) for w in work)
        return Prices(residual + rest, assembly, set_up, application + rest)
