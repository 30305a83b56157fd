"""What a run left in its folder: its output, its log, and views of its solvers and solutions."""

import csv
import re
import signal
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

_BLOCK_PCS = {"asm", "bjacobi", "gasm"}


@dataclass
class Record:
    folder: Path
    status: int

    @property
    def was_cut_off(self):
        # mpiexec gives a rank's signal as a positive status.
        return abs(self.status) in (signal.SIGKILL, signal.SIGXCPU)

    @cached_property
    def output(self):
        return (self.folder / "output.txt").read_text(errors="replace")

    @property
    def failed_solves(self):
        return len(re.findall(r"Nonlinear .*solve did not converge", self.output))

    @cached_property
    def events(self):
        """How often each logged event happened on rank 0, over all stages."""
        counts, log = Counter(), self.folder / "log.csv"
        if log.exists():
            for row in csv.DictReader(log.read_text().splitlines()):
                if row["Rank"] == "0" and (row["Count"] or "").isdigit():
                    counts[row["Event Name"]] += int(row["Count"])
        return counts

    @cached_property
    def _views(self):
        paths = sorted(self.folder.glob("*view.txt"))
        return {p.name.removesuffix("view.txt"): p.read_text(errors="replace") for p in paths}

    def types(self, kind):
        """The type of the outermost "SNES" or "PC" under each options prefix."""
        pattern = re.compile(rf"{kind} Object.*\s+type: (\w+)")
        return {p: found[1] for p, view in self._views.items() if (found := pattern.search(view))}

    @property
    def time_steps(self):
        """Those taken, and those rejected."""
        rejected = re.findall(r"rejected steps=(\d+)", "".join(self._views.values()))
        return self.events["TSStep"], sum(map(int, rejected))

    @cached_property
    def work(self):
        set_ups = self.events["PCSetUp"]
        # Whether the set-up of blocks is logged depends on its caller, so count their factors.
        if _BLOCK_PCS.intersection(self.types("PC").values()):
            set_ups = self.events["MatLUFactorNum"] + self.events["MatCholFctrNum"] or set_ups
        return {
            "Jacobians": self.events["SNESJacobianEval"],
            "set-ups": set_ups,
            "PC applications": self.events["PCApply"],
            "time steps": sum(self.time_steps),
        }

    @cached_property
    def solution(self):
        """The last vector written, which is empty if there was none."""
        vector = np.empty(0)
        for path in sorted(self.folder.glob("*solution.dat")):
            with path.open("rb") as file:
                # A Vec is its class number and its length, and then its entries, all big-endian.
                while (header := np.fromfile(file, ">i4", 2)).size == 2:
                    vector = np.fromfile(file, ">f8", header[1])
        return vector
