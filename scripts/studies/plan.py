"""How much of the benchmark to measure."""

import argparse
import math
import re
from dataclasses import dataclass
from pathlib import Path

SIZE, QUICK_SIZE = 0.6, 0.15


@dataclass(frozen=True)
class Plan:
    quick: bool = False
    #: Scales the cells along each edge of the iterative workloads.
    size: float = SIZE
    repeats: int | None = None
    #: How many tuned peers the finite-element parts try, or None for all.
    peers: int | None = None
    #: The folder of the reports that the part `others` reads.
    reports: Path | None = None

    @classmethod
    def from_arguments(cls, arguments):
        size = arguments.size or (QUICK_SIZE if arguments.quick else SIZE)
        return cls(
            arguments.quick, size, arguments.repeats, arguments.tuned_peers, arguments.reports
        )

    def timings(self, usual):
        """How often to time each solver, in a part that does so `usual` times."""
        return self.repeats or (1 if self.quick else usual)


def is_named(workload, name):
    """Whether each word of a name that --only was given is a word of the workload's name."""
    wanted, words = (set(re.findall(r"[^\s,/]+", text.lower())) for text in (name, workload))
    return bool(wanted) and wanted <= words


def _positive(kind):
    def number(text):
        if not 0 < (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
        return value

    return number


def add_options(parser):
    parser.add_argument(
        "--only",
        type=lambda text: text.split(","),
        metavar="NAME,NAME",
        help="only the workloads with all the words of a NAME, as in quench,ex5/ILU; "
        "their rows join the part's earlier ones",
    )
    parser.add_argument(
        "--reports",
        type=Path,
        metavar="FOLDER",
        help="of others: the files that `nlkrylov compare --json PROGRAM.json` wrote",
    )
    parser.add_argument(
        "--size",
        type=_positive(float),
        help=f"of the workloads of iterative: scales the cells along each edge; default {SIZE}",
    )
    parser.add_argument(
        "--repeats",
        type=_positive(int),
        help="timings of each solver; default 1 to 9, by part",
    )
    parser.add_argument(
        "--tuned-peers",
        type=_positive(int),
        metavar="N",
        help="of fem and iterative: try only the first N tuned peers; default all",
    )
    parser.add_argument(
        "--no-tuned-peers",
        dest="tuned_peers",
        action="store_const",
        const=0,
        help="of fem and iterative: compare with newtonls alone",
    )
