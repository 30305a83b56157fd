"""Runs PETSc's SNES and TS tests under the plugin, and compares each with its run under Newton."""

import argparse
import functools
import os
import shutil
import sys
from multiprocessing.pool import ThreadPool
from pathlib import Path

import petsc4py

from . import catalogue, samples, verdicts
from .programs import Programs
from .report import Report
from .runs import Runs
from .ways import ways

INSTALLATION = Path(petsc4py.get_config()["PETSC_DIR"])
# Where scripts/setup unpacks it.
SOURCE = INSTALLATION / "petsc-source"
CACHE = Path(__file__).parents[2] / "build" / f"petsc-{petsc4py.__version__}"


def parse_arguments():
    parser = argparse.ArgumentParser(prog="scripts/test petsc", description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="only tests with one of these in their names")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--all", action="store_true", help=f"all tests of a program, not {samples.PER_PROGRAM}")
    size("--ci", action="store_true", help="the tests in ci_sample.txt")
    add("--way", choices=["type", "run"], help="only by the SNES type, or only by the launcher")
    # Most of the tests are so small that the default would leave them to PETSc.
    add(
        "--level",
        choices=["auto", "linear", "shortcuts"],
        default="shortcuts",
        help="(%(default)s)",
    )
    add("-j", "--jobs", type=int, default=os.cpu_count(), help="programs at once (%(default)s)")
    add("-v", "--verbose", action="store_true", help="print a line for every test")
    add("--cache", type=Path, default=CACHE, help="the folder for programs and their output")
    arguments = parser.parse_intermixed_args()
    if arguments.jobs < 1:
        parser.error("--jobs must be at least 1")
    return arguments


def select(arguments):
    """The cases to draw from, in a list for each program."""
    programs = catalogue.load(SOURCE, INSTALLATION)
    if arguments.ci:
        listed = samples.named_for_ci()
        if unknown := listed - {case.name for cases in programs for case in cases}:
            sys.exit(f"ci_sample.txt lists unknown tests: {', '.join(sorted(unknown))}")
        programs = samples.restrict(programs, listed.__contains__)
    for part in arguments.parts:
        if not any(part in case.name for cases in programs for case in cases):
            sys.exit(f"no test has '{part}' in its name; names look like snes_ex19-2 or ts_ex2-1")
    return samples.restrict(programs, lambda name: any(p in name for p in arguments.parts or [""]))


def main():
    arguments = parse_arguments()
    if not (SOURCE.is_dir() and shutil.which("mpicc")):
        sys.exit("this needs PETSc's source and mpicc, which `scripts/test petsc` sets up")
    programs, cache = select(arguments), arguments.cache.resolve()
    runs = Runs(Programs(INSTALLATION, cache / "programs"), cache / "runs")
    print(f"Programs to try: {len(programs)}. Their output is kept in {runs.folder}", flush=True)
    chosen = [way for way in ways(arguments.level) if arguments.way in (None, way.name)]
    passed = [passes(programs, way, runs, arguments) for way in chosen]
    return 0 if all(passed) else 1


def passes(programs, way, runs, arguments):
    # A slow machine must not drop a test from the list that CI relies on.
    seconds = verdicts.SECONDS if arguments.ci else samples.NEWTON_SECONDS
    judge = functools.partial(verdicts.judge, way=way, runs=runs, newton_seconds=seconds)
    most = None if arguments.all or arguments.ci else samples.PER_PROGRAM

    print(f"== by {way.name}, at the level {arguments.level}", flush=True)
    report = Report(arguments.verbose, must_be_fit=arguments.ci)
    with ThreadPool(arguments.jobs) as pool:
        for batch in pool.imap_unordered(lambda cases: samples.draw(cases, judge, most), programs):
            for verdict in batch:
                report.add(verdict)
    is_default_sample = most is not None and not arguments.parts
    return report.finish(limit_means=is_default_sample and arguments.level == "shortcuts")


if __name__ == "__main__":
    sys.exit(main())
