"""The command line of `nlkrylov run` and `nlkrylov compare`."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from .compare import PROGRAM_FAILED, compare
from .environment import Launch, Refusal
from .run import run

#: The names are repeated here, since importing the classes would start PETSc.
METHODS = "GCR", "GMRESR", "GCRO", "LGMRES", "Orthomin"
_RUN = "run a PETSc program, unchanged, with our solver in each of its Newton solves"
_COMPARE = "run it under Newton and under us, and compare the times and the answers"


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"takes an integer of at least 1, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nlkrylov", description="With no arguments, it checks the installation."
    )
    actions = parser.add_subparsers(dest="action", required=True)
    for name, purpose in ("run", _RUN), ("compare", _COMPARE):
        add = actions.add_parser(name, help=purpose, description=purpose).add_argument
        add(
            "--method",
            type=lambda text: {name.lower(): name for name in METHODS}.get(text.lower(), text),
            choices=METHODS,
            default="GCRO",
            help="the class (default: %(default)s)",
        )
        if name == "compare":
            add("--json", metavar="FILE", help="also write all figures to this file")
            add("--solves", metavar="N", type=_count, help="stop each run after N solves")
        add("command", nargs=argparse.REMAINDER, metavar="COMMAND...", help="with its arguments")
    return parser


def main(words: Sequence[str]) -> int:
    parser = _parser()
    given = parser.parse_args(words)
    command = given.command[1:] if given.command[:1] == ["--"] else given.command
    if not command:
        parser.error(f"{given.action} needs a command, such as: nlkrylov {given.action} ./program")
    try:
        launch = Launch(command, given.method)
        if given.action == "run":
            run(launch)
        return compare(launch, given.json, given.solves)
    except Refusal as refusal:
        print(f"nlkrylov: {refusal}", file=sys.stderr)
        return refusal.status if given.action == "run" else PROGRAM_FAILED
