"""How much of the benchmark to measure."""

import argparse
import math
from dataclasses import dataclass

SIZE, QUICK_SIZE = 0.6, 0.15


@dataclass(frozen=True)
class Plan:
    quick: bool = False
    #: Scales the cells along each edge of the iterative workloads.
    size: float = SIZE
    repeats: int | None = None
    #: How many tuned peers the finite-element parts try, or None for all.
    peers: int | None = None

    @classmethod
    def from_arguments(cls, arguments):
        size = arguments.size or (QUICK_SIZE if arguments.quick else SIZE)
        return cls(arguments.quick, size, arguments.repeats, arguments.tuned_peers)

    def timings(self, usual):
        """How often to time each solver, in a part that does so `usual` times."""
        return self.repeats or (1 if self.quick else usual)


def _positive(kind):
    def number(text):
        if not 0 < (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be positive and finite, not {text}")
        return value

    return number


def add_options(parser):
    parser.add_argument(
        "--size",
        type=_positive(float),
        help=f"of iterative: scales the cells along each edge; default {SIZE}",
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
