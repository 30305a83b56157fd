"""A script's command line, its progress, and its tables."""

import argparse
import math
import statistics
import sys
import time
from pathlib import Path

from mpi4py import MPI

_BEGAN = time.monotonic()


def command_line(description, parts, add_options=None):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "parts", nargs="*", metavar="part", help=f"of {', '.join(parts)}; default all"
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--output", type=Path, default=Path("results"), help="default results/")
    if add_options:
        add_options(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"a part is one of {', '.join(parts)}, not {unknown.pop()!r}")
    arguments.are_named = bool(arguments.parts)
    arguments.parts = arguments.parts or list(parts)
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def progress(text):
    if MPI.COMM_WORLD.rank == 0:
        print(f"[{time.monotonic() - _BEGAN:4.0f} s] {text}", file=sys.stderr, flush=True)


def _cell(value):
    if isinstance(value, float):
        return f"{value:.2f}" if math.isfinite(value) else "fails"
    return "" if value is None else str(value)


def table(title, rows):
    """Markdown, from dictionaries. A float is a ratio, and a column of None is left out."""
    columns = dict.fromkeys(column for row in rows for column in row)
    columns = [c for c in columns if any(row.get(c) is not None for row in rows)]
    lines = [columns, ["---"] * len(columns), *([_cell(r.get(c)) for c in columns] for r in rows)]
    return "\n".join([f"## {title}", "", *(f"| {' | '.join(line)} |" for line in lines), ""])


def summary(label, function, rows):
    """A row that has `function` of each column of ratios."""
    ratios = {c: [row[c] for row in rows if isinstance(row.get(c), float)] for c in rows[0]}
    return {next(iter(ratios)): label} | {c: function(r) for c, r in ratios.items() if r}


def spread(values, digits=2):
    low, middle, high = (f"{f(values):.{digits}f}" for f in (min, statistics.median, max))
    return f"{middle} ({low}–{high})"
