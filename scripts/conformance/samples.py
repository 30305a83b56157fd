"""Which cases are tried."""

import zlib
from pathlib import Path

PER_PROGRAM = 6
# A case that takes Newton longer is left out of a sample.
NEWTON_SECONDS = 5


def named_for_ci():
    lines = Path(__file__).with_name("ci_sample.txt").read_text().splitlines()
    return {line for line in lines if line and not line.startswith("#")}


def restrict(programs, is_wanted):
    kept = ([case for case in cases if is_wanted(case.name)] for cases in programs)
    return [cases for cases in kept if cases]


def draw(cases, judge, most):
    """The verdicts on one program's cases, until `most` were fit to judge or `most` were not."""
    fit, unfit = [], []
    # Neighbours in a file are alike. A checksum scatters them, in the same way everywhere.
    for case in sorted(cases, key=lambda case: zlib.crc32(case.name.encode())):
        verdict = judge(case)
        (unfit if verdict.unfit else fit).append(verdict)
        if most in (len(fit), len(unfit)):
            break
    return fit + unfit
