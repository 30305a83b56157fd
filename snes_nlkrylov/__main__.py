"""The command line of `nlkrylov`. With no arguments it checks the installation."""

import argparse
import math
import sys
from contextlib import suppress
from functools import partial

from .launch.compare import compare
from .launch.comparison import PROGRAM_FAILED
from .launch.run import Launch, Refusal, run
from .launch.tune import tune

#: The names are repeated here, since importing the classes would start PETSc.
_METHODS = {name.lower(): name for name in ("GCR", "GMRESR", "GCRO", "LGMRES", "Orthomin")}
_ACTIONS = {
    "run": "run a PETSc program, unchanged, with our solver in each of its Newton solves",
    "compare": "run it under Newton and under us, and compare the times and the answers",
    "tune": "find its fastest solver with the same answers, and write that to a file of options",
}


def _above_zero(kind: type, words: str, text: str) -> float:
    with suppress(ValueError):
        if (number := kind(text)) > 0:
            return number
    raise argparse.ArgumentTypeError(f"takes {words}, not {text!r}")


_count = partial(_above_zero, int, "an integer of at least 1")
_minutes = partial(_above_zero, float, "a number above 0")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nlkrylov", description="With no arguments, it checks the installation."
    )
    actions = parser.add_subparsers(dest="action", required=True)
    for name, purpose in _ACTIONS.items():
        add = actions.add_parser(name, help=purpose, description=purpose).add_argument
        if name == "tune":
            add("--output", metavar="FILE", default="nlkrylov.options", help="default: %(default)s")
            add("--minutes", metavar="M", type=_minutes, default=math.inf, help="end in about M")
        else:
            add(
                "--method",
                type=lambda text: _METHODS.get(text.lower(), text),
                choices=list(_METHODS.values()),
                default="GCRO",
                help="the class (default: %(default)s)",
            )
            add("--options", metavar="FILE", help="PETSc's options, to beat the program's own")
        if name != "run":
            add("--json", metavar="FILE", help="also write all figures to this file")
            add("--solves", metavar="N", type=_count, help="stop each run after N solves")
        add("command", nargs=argparse.REMAINDER, metavar="COMMAND...", help="with its arguments")
    return parser


def main() -> int:
    if len(sys.argv) < 2:
        # This import starts MPI, which the launcher must not do.
        from .launch.check import check_installation

        return check_installation()
    parser = _parser()
    given = parser.parse_args()
    command = given.command[1:] if given.command[:1] == ["--"] else given.command
    if not command:
        parser.error(f"{given.action} needs a command, such as: nlkrylov {given.action} ./program")
    try:
        if given.action == "tune":
            return tune(Launch(command), given.output, given.json, given.solves, given.minutes)
        launch = Launch(command, given.method, given.options)
        if given.action == "run":
            run(launch)
        return compare(launch, given.json, given.solves)
    except Refusal as refusal:
        print(f"nlkrylov: {refusal}", file=sys.stderr)
        return refusal.status if given.action == "run" else PROGRAM_FAILED


if __name__ == "__main__":
    sys.exit(main())
