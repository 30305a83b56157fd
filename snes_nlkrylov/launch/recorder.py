"""Writes a line of JSON for each solve, which `trials` reads as a `Solve`."""

import functools
import json
import math
import os
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc.callbacks import without_traps
from .._petsc.calls import Array
from .._petsc.snes import keeps_history, time_step
from ..methods import Guest
from ..snes.summary import Meter, family_of
from ..stopwatch import Timed
from .traits import traits_of
from .trials import Outcome

#: How long a process that has made its solves waits to be stopped, before it ends itself.
_WAIT_SECONDS = 60
#: The relative standard deviation of a distance between fingerprints is 1/sqrt(2·_BINS).
_BINS = 32
#: An entry is cut into two integers of this many bits. Sums of 2²⁶ of those are exact in a double.
_BITS = 26


class Recorder:
    """Times the outermost solves of this process. The first rank of each solver writes."""

    def __init__(
        self,
        began: float,
        folder: str,
        is_baseline: bool,
        takes_traits: bool,
        most_solves: int | None,
    ) -> None:
        self._folder, self._name = Path(folder), os.urandom(8).hex()
        self.is_baseline, self._takes_traits = is_baseline, takes_traits
        self._most_solves, self._solves = most_solves, 0
        # A busy machine delays a lone rank without adding to its processor time. With more ranks,
        # the time that one waits for another must count.
        clock = time.thread_time if PETSc.COMM_WORLD.size == 1 else time.perf_counter
        self._meters: dict[str, Meter] = defaultdict(lambda: Meter(clock))
        self._is_recording = False
        self._guest: Guest | None = None
        # Newton's run loads this package only to be recorded.
        self._overhead = time.perf_counter() - began if is_baseline else 0.0

    def record_snes(self, snes: PETSc.SNES, run: Callable[[], None], guest: Guest | None) -> None:
        """`run` solves with the guest, or with Newton alone if there is none."""

        def solve() -> Outcome:
            self._guest = guest
            run()
            rtol, atol, stol, _ = snes.getTolerances()
            iterations, norms = snes.getIterationNumber(), snes.getConvergenceHistory()[0]
            # A history of the program's own may hold earlier solves too.
            first = float(norms[max(0, len(norms) - iterations - 1)]) if len(norms) else 0.0
            left = max(atol, snes.getFunctionNorm())
            reduction = left / first if left < first < math.inf else 1.0
            converged, relative = snes.getConvergedReason() > 0, max(rtol, stol)
            return Outcome(converged, iterations, first, relative, reduction, 0.0, time_step(snes))

        if not keeps_history(snes):
            snes.setConvergenceHistory(1, reset=True)
        prefix, x = snes.getOptionsPrefix() or "", snes.getSolution()
        self.record(prefix, x, solve, lambda: traits_of(snes.getKSP(), *snes.getJacobian()[:2]))

    def record(
        self,
        prefix: str,
        x: PETSc.Vec,
        solve: Callable[[], Outcome],
        read_traits: Callable[[], list[str]],
    ) -> Outcome:
        """`solve` finds x. If it raises, that is recorded as a failure."""
        if self._is_recording:  # This is the SNES that stands in for a NewtonSolver.
            return solve()
        entered, meter = time.perf_counter(), self._meters[family_of(prefix)]
        start, earlier_seconds = without_traps(fingerprint, x), meter.figures()[2]
        outcome, solution, traits, stopwatch = Outcome(), None, [], Timed(is_on=True)
        self._is_recording, self._guest = True, None
        try:
            with meter.running():
                outcome = stopwatch(solve)()
            solution = without_traps(fingerprint, x)
            if self._takes_traits and outcome.converged and outcome.iterations:
                traits = without_traps(read_traits)
        finally:
            # The other ranks may not have raised, so nothing here is collective.
            self._is_recording = False
            work, _, seconds = meter.figures()
            self._overhead += time.perf_counter() - entered - stopwatch.seconds
            if x.comm.rank == 0:
                level, cause = self._guest.choice if self._guest else (None, "")
                self._write(
                    solver=family_of(prefix),
                    seconds=seconds - earlier_seconds,
                    size=x.getSize(),
                    solution=solution,
                    moved=math.dist(start, solution) if start and solution else 0.0,
                    level=level.value if level else "",
                    level_cause=cause,
                    traits=traits,
                    work=[(w.count, w.seconds, t) for w, t in zip(work, meter.first_calls())],
                    **vars(outcome),
                )
        return outcome

    def _write(self, **record: Any) -> None:
        record.update(rank=PETSc.COMM_WORLD.rank, ended_at=time.time(), overhead=self._overhead)
        # A process that was forked from this one has this recorder too.
        with open(self._folder / f"{self._name}-{os.getpid()}.jsonl", "a") as file:
            file.write(json.dumps(record) + "\n")
        self._overhead = time.time() - record["ended_at"]
        self._solves += 1
        if self._solves == self._most_solves:
            (self._folder / "stop").open("a").close()
            time.sleep(_WAIT_SECONDS)
            os._exit(1)


def fingerprint(x: PETSc.Vec) -> list[float] | None:
    """A few numbers with the same bits for every partition. None if an entry is not finite.

    This is the count sketch of Charikar, Chen and Farach-Colton (2002): each entry is added, with
    a random sign, to one of a few random bins. Two fingerprints are as far apart as their vectors,
    within about a quarter.
    """
    comm, entries = x.comm.tompi4py(), x.array_r
    parts = 2 if np.iscomplexobj(entries) else 1
    values = entries.view(entries.real.dtype).astype(float)
    largest = float(np.abs(values).max(initial=0)) if np.isfinite(values).all() else math.inf
    if (largest := comm.allreduce(largest, MPI.MAX)) == math.inf:
        return None
    # Sums of integers do not depend on their order.
    exponent = math.frexp(largest)[1] - _BITS
    low, high = np.modf(np.ldexp(values, -exponent))
    low = np.rint(np.ldexp(low, _BITS))
    bins = _bins(*(parts * end for end in x.getOwnershipRange()))
    sums = np.array([np.bincount(bins, part, 2 * _BINS) for part in (high, low)], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    high, low = sums[:, :_BINS] - sums[:, _BINS:]
    return np.ldexp(high + np.ldexp(low, -_BITS), exponent).tolist()


@functools.lru_cache(maxsize=4)
def _bins(first: int, last: int) -> Array:
    """For each index a number below 2·_BINS, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = np.arange(first + 1, last + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return ((bits >> np.uint64(32)) % np.uint64(2 * _BINS)).astype(np.uint8)
