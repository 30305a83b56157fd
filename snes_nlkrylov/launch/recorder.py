"""Writes a line of JSON for each solve, for `nlkrylov compare` to read."""

from __future__ import annotations

import json
import math
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from typing import IO, Any, NamedTuple

from petsc4py import PETSc

from .._petsc.callbacks import without_traps
from .._petsc.snes import Loop, keeps_history
from ..methods import Guest
from ..snes.summary import Meter, family_of
from .fingerprint import fingerprint

#: How long a process that has made its solves waits for `compare` to end it. If `compare` has
#: died, the process then ends itself.
_WAIT_SECONDS = 60


class Outcome(NamedTuple):
    """How a solve ended, and how far from the root its tolerances let it end."""

    converged: bool
    iterations: int
    #: The loosest of its relative tolerances.
    relative: float
    #: The share of the first residual that it left, or that its absolute tolerance let it leave.
    reduction: float
    #: An absolute tolerance on the step.
    absolute: float = 0.0


class Recorder:
    """Times the outermost solves of this process. The first rank of each solver writes."""

    def __init__(self, folder: str, most_solves: int | None, began: float) -> None:
        self._folder, self._most_solves = folder, most_solves
        self._file: IO[str] | None = None
        self._rank = PETSc.COMM_WORLD.rank
        self._meters: dict[str, Meter] = defaultdict(Meter)
        self._solves = 0
        self._is_recording = False
        self._guest: Guest | None = None
        #: The seconds spent on loading this package, and those spent on recording.
        self._start_up, self._recording = time.perf_counter() - began, 0.0

    def record_snes(self, snes: PETSc.SNES, loop: Loop, guest: Guest | None) -> None:
        """Solve with the guest, or with Newton alone if there is none."""
        self._guest = guest
        if not keeps_history(snes):
            snes.setConvergenceHistory(1, reset=True)
        self.record(
            snes.getOptionsPrefix() or "",
            snes.getSolution(),
            lambda: guest.solve(snes, loop) if guest else loop(snes),
            lambda: _outcome(snes),
        )

    def record(
        self, prefix: str, x: PETSc.Vec, solve: Callable[[], object], end: Callable[[], Outcome]
    ) -> None:
        """`solve` finds x, and `end` then tells how. A solve that raises counts as a failure."""
        if self._is_recording:  # This is the SNES inside an adapter.
            solve()
            return
        entered, name = time.perf_counter(), family_of(prefix)
        start, meter = without_traps(fingerprint, x), self._meters[name]
        self._is_recording = True
        with meter.running():
            began = time.perf_counter()
            try:
                solve()
            except BaseException:
                # The other ranks may not have raised, so nothing here is collective.
                self._note(name, x, time.perf_counter() - began, Outcome(False, 0, 0, 1), None, 0)
                raise
            finally:
                self._is_recording = False
            seconds = time.perf_counter() - began
        solution = without_traps(fingerprint, x)
        moved = math.dist(start, solution) if start and solution else 0.0
        self._recording += time.perf_counter() - entered - seconds
        self._note(name, x, seconds, end(), solution, moved)

    def _note(
        self,
        name: str,
        x: PETSc.Vec,
        seconds: float,
        outcome: Outcome,
        solution: list[float] | None,
        moved: float,
    ) -> None:
        guest, self._guest = self._guest, None
        if x.comm.rank:
            return
        began, meter = time.perf_counter(), self._meters[name]
        self._solves += 1
        is_last = self._solves == self._most_solves
        work = zip(meter.figures()[0], meter.first_calls())
        self._write(
            solver=name,
            rank=self._rank,
            ended_at=time.time(),
            seconds=seconds,
            size=x.getSize(),
            solution=solution,
            moved=moved,
            level=guest.level if guest else "",
            level_cause=guest.level_cause if guest else "",
            work=[(calls.count, calls.seconds, first) for calls, first in work],
            start_up=self._start_up,
            recording=self._recording,
            is_last=is_last,
            **outcome._asdict(),
        )
        self._recording += time.perf_counter() - began
        if is_last:
            time.sleep(_WAIT_SECONDS)
            os._exit(1)

    def _write(self, **record: Any) -> None:
        if self._file is None:
            descriptor, _ = tempfile.mkstemp(".jsonl", dir=self._folder)
            self._file = open(descriptor, "w", buffering=1)  # noqa: SIM115
        self._file.write(json.dumps(record) + "\n")


def _outcome(snes: PETSc.SNES) -> Outcome:
    rtol, atol, stol, _ = snes.getTolerances()
    iterations, norms = snes.getIterationNumber(), snes.getConvergenceHistory()[0]
    # A history of the program's own may hold earlier solves too.
    first = float(norms[max(0, len(norms) - iterations - 1)]) if len(norms) else 0.0
    left = max(atol, snes.getFunctionNorm())
    reduction = left / first if left < first < math.inf else 1.0
    return Outcome(snes.getConvergedReason() > 0, iterations, max(rtol, stol), reduction)
