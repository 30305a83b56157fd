"""-snes_nlkrylov_summary: one table for each options prefix, when the program ends."""

from __future__ import annotations

import atexit
import ctypes
import functools
import re
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

from .._petsc.log import Events
from ..linear.prices import Prices
from ..records import Counts
from ..stopwatch import Stopwatch

#: The places of the events in `_events`. The first four are also the kinds of work.
_RESIDUAL, _ASSEMBLY, _SET_UP, _APPLICATION, _SET_UP_OF_BLOCKS = range(5)


@functools.cache
def _events() -> Events:
    return Events(["SNESFunctionEval", "SNESJacobianEval", "PCSetUp", "PCApply", "PCSetUpOnBlocks"])


@dataclass(frozen=True)
class Work:
    """The calls of one kind and their seconds. A call inside another is a part of that one."""

    count: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Totals:
    """The summary of all solves with one prefix. Seconds are this rank's, by the wall clock."""

    solves: int
    failures: int
    #: The solves at the plain level, and those in which a last resort took steps.
    newton_solves: int
    last_resorts: int
    residuals: Work
    assemblies: Work
    set_ups: Work
    pc_applications: Work
    #: The seconds in this package's own code, and those of the whole solves.
    own_seconds: float
    seconds: float
    #: For -snes_nlkrylov_costs; None until there has been a step.
    costs: tuple[float, float, float, float] | None


class Meter:
    """Adds up the calls and seconds of solves. Each second goes to one kind of work at most.

    A call inside another is a part of it: a PC made of others is still applied once.
    """

    def __init__(self) -> None:
        self.stopwatch = Stopwatch()
        self._counts, self._seconds, self._first_seconds = [0] * 4, [0.0] * 4, [0.0] * 4
        #: For each event that is open, the kind of work that its time goes to.
        self._open: list[int] = []
        self._charged_until = 0.0
        #: Whether the PC has not been applied since its set-up.
        self._is_pc_new = False
        self._whole_seconds = 0.0
        self._began: float | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        if self._began is not None:  # A solve inside one with the same prefix is part of that.
            yield
            return
        with _events().told_to(self):
            self._began = time.perf_counter()
            try:
                yield
            finally:
                self._charge()
                self._open.clear()  # An exception leaves its events open.
                self._whole_seconds, self._began = self._whole_so_far(), None

    def begin(self, place: int) -> None:
        """PETSc has begun the event at this place."""
        self._charge()
        kind = _SET_UP if place == _SET_UP_OF_BLOCKS else place
        if not self._open:
            self._counts[kind] += place != _SET_UP_OF_BLOCKS
            self._is_pc_new |= place == _SET_UP
        # Many PCs leave the set-up of their parts to their first application.
        elif not (kind == _SET_UP and self._open[-1] == _APPLICATION and self._is_pc_new):
            kind = self._open[-1]
        self._open.append(kind)

    def end(self, place: int) -> None:
        """PETSc has ended the innermost open event."""
        self._charge()
        if self._open == [_APPLICATION]:
            self._is_pc_new = False
        del self._open[-1:]

    def _charge(self) -> None:
        """Add the time since the last event to the kind of work that is under way."""
        now = time.perf_counter()
        if self._open:
            kind, seconds = self._open[-1], now - self._charged_until
            self._seconds[kind] += seconds
            if self._counts[kind] <= 1:
                self._first_seconds[kind] += seconds
        self._charged_until = now

    def _whole_so_far(self) -> float:
        running = 0.0 if self._began is None else time.perf_counter() - self._began
        return self._whole_seconds + running

    def figures(self) -> tuple[list[Work], float, float]:
        """The work of the four kinds, our own seconds, and all seconds."""
        whole = self._whole_so_far()
        own = whole - max(self.stopwatch.seconds, sum(self._seconds))
        return list(map(Work, self._counts, self._seconds)), max(own, 0.0), whole

    def first_calls(self) -> list[float]:
        """The seconds of the first call of each kind."""
        return list(self._first_seconds)

    def costs(self) -> Prices | None:
        """The seconds of one call of each kind, or None before the first step.

        The time outside those calls, in products and in our own code, is spread evenly over the
        residuals and the PC applications.
        """
        work, _, whole = self.figures()
        steps = work[_RESIDUAL].count + work[_APPLICATION].count
        if work[_RESIDUAL].count < 2 or not whole > 0:
            return None
        rest = max(whole - sum(self._seconds), 0.0) / steps
        residual, assembly, set_up, application = map(_usual_seconds, work, self._first_seconds)
        return Prices(residual + rest, assembly, set_up, application + rest)


def _usual_seconds(work: Work, first_seconds: float) -> float:
    """The first call may compile its code, so it counts only while it is the only one."""
    return (work.seconds - first_seconds) / (work.count - 1) if work.count > 1 else work.seconds


_IS_FIRST_RANK = MPI.COMM_WORLD.rank == 0


class Ledger:
    """The solves of all SNESs with one prefix. It outlives them."""

    def __init__(self, prefix: str) -> None:
        self._prefix, self.meter = prefix, Meter()
        self._tally = Counter[str]()
        self._causes = Counter[str]()
        self.is_printed = False

    def note_solve(self, reason: int, counts: Counts, cause: str, is_first: bool) -> None:
        """Count a solve, with the `cause` of a lower level, and whether it was its SNES's first."""
        self._tally.update(
            solves=1,
            failures=reason <= 0,
            newton=counts.used_newton,
            resorts=counts.used_resort,
            first=is_first,
        )
        if cause:
            self._causes[cause] += 1

    def totals(self) -> Totals:
        tally, costs = self._tally, self.meter.costs()
        (residuals, assemblies, set_ups, applications), own, whole = self.meter.figures()
        # The costs are given in units of a residual, to two digits.
        r, a, s, p = (
            (float(f"{cost / costs.residual:.2g}") for cost in costs) if costs else [0.0] * 4
        )
        return Totals(
            int(tally["solves"]),
            int(tally["failures"]),
            int(tally["newton"]),
            int(tally["resorts"]),
            residuals,
            assemblies,
            set_ups,
            applications,
            own,
            whole,
            costs and (r, a, s, p),
        )

    def lines(self) -> list[str]:
        totals = self.totals()
        rows = {
            "residuals": totals.residuals,
            "assemblies": totals.assemblies,
            "PC set-ups": totals.set_ups,
            "PC applications": totals.pc_applications,
        }

        def row(name: str, count: object, seconds: float) -> str:
            return f"  {name:16}{count:>9}{seconds:10.3f}{seconds / (totals.seconds or 1):7.0%}"

        lines = [
            "nlKrylov summary" + (f" for the prefix {self._prefix}" if self._prefix else ""),
            f"  {totals.solves} solves: {totals.failures} failed, {totals.newton_solves} left to "
            f"Newton, {totals.last_resorts} with a last resort",
            f"  {'':16}{'count':>9}{'seconds':>10}{'share':>7}",
            *(row(name, work.count, work.seconds) for name, work in rows.items()),
            row("our own work", "", totals.own_seconds),
            row("whole solves", totals.solves, totals.seconds),
        ]
        if totals.costs:
            # Firedrake's numbered prefixes change with each solver, whose options are a dictionary.
            prefix = "" if "*" in self._prefix else self._prefix
            costs = ",".join(f"{cost:g}" for cost in totals.costs)
            lines.append(f"  measured: -{prefix}snes_nlkrylov_costs {costs}")
        return lines + [f"  advice: {advice}" for advice in self._advice(totals)]

    def _advice(self, totals: Totals) -> list[str]:
        advice = [
            f"the level was lowered in {count} of {totals.solves} solves, as {cause}"
            for cause, count in self._causes.most_common(2)
        ]
        if 2 * totals.own_seconds > totals.seconds:
            advice.append("our own work was most of the time, so stay with newtonls")
        if self._tally["first"] == totals.solves > 2 and not self._causes:
            advice.append("nothing was kept, as each solve had a new SNES; keep one solver")
        return advice


_ledgers: dict[str, Ledger] = {}


def family_of(prefix: str) -> str:
    """The prefix without the number that Firedrake gives to each new solver."""
    return re.sub(r"^firedrake_\d+_", "firedrake_*_", prefix)


def ledger_of(prefix: str) -> Ledger:
    prefix = family_of(prefix)
    return _ledgers.get(prefix) or _ledgers.setdefault(prefix, Ledger(prefix))


@atexit.register
def _print_all() -> None:
    """Print at exit. A C or Fortran program gets here when PetscFinalize ends the interpreter."""
    for ledger in _ledgers.values():
        if _IS_FIRST_RANK and ledger.is_printed and ledger.totals().solves:
            # Flush C's buffers, so that the program's own output comes first.
            ctypes.CDLL(None).fflush(None)
            print("\n".join(ledger.lines()), flush=True)
