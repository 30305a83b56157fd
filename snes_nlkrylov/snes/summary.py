"""-snes_nlkrylov_summary: the work of all solves with one options prefix, from PETSc's own events.

Each prefix gets one table when the program ends.
"""

import atexit
import ctypes
import functools
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from .._petsc.log import Events
from ..linear.account import Prices
from ..records import Counts
from ..stopwatch import Timed

#: The places of the events in `_events`. The first four are also kinds of work, as is the rest.
_RESIDUAL, _ASSEMBLY, _SET_UP, _APPLICATION, _SET_UP_OF_BLOCKS, _REST = range(6)
#: MPI may have ended by the time of printing.
_IS_FIRST_RANK = MPI.COMM_WORLD.rank == 0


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
    """Adds up the calls and seconds of solves. Each second goes to one kind of work.

    A call inside another is a part of it: a PC made of others is still applied once.
    """

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock, self.stopwatch = clock, Timed(is_on=True)
        self._counts, self._seconds, self._first_seconds = [0] * 6, [0.0] * 6, [0.0] * 6
        #: The kind of work of the solve under way, and then that of each event that is open.
        self._open: list[int] = []
        self._charged_until = 0.0
        #: Whether the PC has not been applied since its set-up.
        self._is_pc_new = False

    @contextmanager
    def running(self) -> Iterator[None]:
        if self._open:  # A solve inside one with the same prefix is part of that.
            yield
            return
        with _events().told_to(self):
            self._go_on_with([_REST])
            try:
                yield
            finally:
                self._go_on_with([])

    def begin(self, place: int) -> None:
        """PETSc has begun the event at this place."""
        kind, outer = _SET_UP if place == _SET_UP_OF_BLOCKS else place, self._open[-1]
        # Many PCs leave the set-up of their parts to their first application.
        is_late_set_up = kind == _SET_UP and outer == _APPLICATION and self._is_pc_new
        self._go_on_with([*self._open, kind if outer == _REST or is_late_set_up else outer])
        if outer == _REST:
            self._counts[place] += 1
            self._is_pc_new |= place == _SET_UP

    def end(self, place: int) -> None:
        """PETSc has ended the innermost open event."""
        if self._open == [_REST, _APPLICATION]:
            self._is_pc_new = False
        self._go_on_with(self._open[:-1] or [_REST])

    def _go_on_with(self, kinds: list[int]) -> None:
        """Charge the time since the last event to the work under way, and take up other work."""
        now = self._clock()
        if self._open:
            kind, seconds = self._open[-1], now - self._charged_until
            self._seconds[kind] += seconds
            if self._counts[kind] <= 1:
                self._first_seconds[kind] += seconds
        self._open, self._charged_until = kinds, now

    def figures(self) -> tuple[list[Work], float, float]:
        """The work of the four kinds, our own seconds, and all seconds."""
        self._go_on_with(self._open)
        whole = sum(self._seconds)
        own = min(whole - self.stopwatch.seconds, self._seconds[_REST])
        return list(map(Work, self._counts[:4], self._seconds)), max(own, 0.0), whole

    def first_calls(self) -> list[float]:
        """The seconds of the first call of each kind."""
        return self._first_seconds[:4]

    def costs(self) -> Prices | None:
        """The seconds of one call of each kind, or None before the first step.

        The time outside those calls, in products and in our own code, is spread evenly over the
        residuals and the PC applications.
        """
        work, _, whole = self.figures()
        if work[_RESIDUAL].count < 2 or not whole > 0:
            return None
        rest = self._seconds[_REST] / (work[_RESIDUAL].count + work[_APPLICATION].count)
        residual, assembly, set_up, application = map(_usual_seconds, work, self._first_seconds)
        return Prices(residual + rest, assembly, set_up, application + rest)


def _usual_seconds(work: Work, first_seconds: float) -> float:
    """The first call may compile its code, so it counts only while it is the only one."""
    return (work.seconds - first_seconds) / (work.count - 1) if work.count > 1 else work.seconds


class Ledger:
    """The solves of all SNESs with one prefix. It outlives them."""

    def __init__(self, prefix: str) -> None:
        self._prefix, self.meter = prefix, Meter()
        self._tally = Counter[str]()
        self._causes = Counter[str]()
        self.is_printed = False

    def note_solve(self, reason: int, counts: Counts, cause: str, is_first: bool) -> None:
        """Count a solve, with the `cause` of a lower level, and whether it was its SNES's first."""
        self._tally.update(solves=1, failures=reason <= 0, first=is_first)
        self._tally.update(newton=counts.used_newton, resorts=counts.used_resort)
        if cause:
            self._causes[cause] += 1

    def totals(self) -> Totals:
        solves = (int(self._tally[name]) for name in ("solves", "failures", "newton", "resorts"))
        work, own, whole = self.meter.figures()
        costs = self.meter.costs()
        # The costs are given in units of a residual, to two digits.
        ratios = costs and tuple(float(f"{cost / costs.residual:.2g}") for cost in costs)
        fields: list[Any] = [*solves, *work, own, whole, ratios]
        return Totals(*fields)

    def lines(self) -> Iterator[str]:
        totals = self.totals()
        yield "nlKrylov summary" + (f" for the prefix {self._prefix}" if self._prefix else "")
        yield (
            f"  {totals.solves} solves: {totals.failures} failed, {totals.newton_solves} left to "
            f"Newton, {totals.last_resorts} with a last resort"
        )
        yield f"  {'':16}{'count':>9}{'seconds':>10}{'share':>7}"
        for name, count, seconds in (
            ("residuals", totals.residuals.count, totals.residuals.seconds),
            ("assemblies", totals.assemblies.count, totals.assemblies.seconds),
            ("PC set-ups", totals.set_ups.count, totals.set_ups.seconds),
            ("PC applications", totals.pc_applications.count, totals.pc_applications.seconds),
            ("our own work", "", totals.own_seconds),
            ("whole solves", totals.solves, totals.seconds),
        ):
            yield f"  {name:16}{count:>9}{seconds:10.3f}{seconds / (totals.seconds or 1):7.0%}"
        if totals.costs:
            # Firedrake's numbered prefixes change with each solver, whose options are a dictionary.
            prefix = "" if "*" in self._prefix else self._prefix
            costs = ",".join(f"{cost:g}" for cost in totals.costs)
            yield f"  measured: -{prefix}snes_nlkrylov_costs {costs}"
        for cause, n in self._causes.most_common(2):
            yield f"  advice: the level was lowered in {n} of {totals.solves} solves, as {cause}"
        if 2 * totals.own_seconds > totals.seconds:
            yield "  advice: our own work was most of the time, so stay with newtonls"
        if self._tally["first"] == totals.solves > 2 and not self._causes:
            yield "  advice: nothing was kept, as each solve had a new SNES; keep one solver"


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
