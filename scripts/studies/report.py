"""A script's command line, its progress, and its tables."""

import argparse
import statistics
import sys
import time
from pathlib import Path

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
    arguments.parts = arguments.parts or list(parts)
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments


def progress(text):
    print(f"[{time.monotonic() - _BEGAN:4.0f} s] {text}", file=sys.stderr, flush=True)


def table(title, rows):
    """Markdown, from dictionaries with the same keys."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(map(str, row.values()) for row in rows)]
    return "\n".join([f"## {title}", "", *(f"| {' | '.join(line)} |" for line in lines), ""])


def spread(values, digits=2):
    low, middle, high = (f"{f(values):.{digits}f}" for f in (min, statistics.median, max))
    return f"{middle} ({low}–{high})"


def interleave(runs, repeats):
    """Time each of `runs` in turn, so that the machine's moods hit all alike."""
    seconds = {name: [] for name in runs}
    for _ in range(repeats):
        for name, run in runs.items():
            seconds[name].append(run())
    return seconds
