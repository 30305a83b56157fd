"""-snes_nlkrylov_summary: one table for each options prefix, when the program ends."""

from __future__ import annotations

import atexit
import ctypes
import re
from collections import Counter

from mpi4py import MPI

from ..records import Counts
from .totals import Meter, Totals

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
