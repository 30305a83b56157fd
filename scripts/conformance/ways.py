"""The two ways in which a program that names no solver of ours comes to use one."""

import sys
from dataclasses import dataclass

EMBED_PYTHON = ("-python", sys.executable)


@dataclass(frozen=True)
class Way:
    name: str
    # Words before the program, and after it.
    launcher: tuple[str, ...]
    options: tuple[str, ...]
    # Options for each prefix that has a Newton solver, which takes the place of {0}.
    for_each_prefix: str


def ways(level):
    by_type = "-{0}snes_type python -{0}snes_python_type snes_nlkrylov.GCRO"
    launcher = sys.executable, "-m", "snes_nlkrylov", "run"
    return [
        Way("type", (), EMBED_PYTHON, f"{by_type} -{{0}}snes_nlkrylov_level {level}"),
        Way("run", launcher, ("-snes_nlkrylov_level", level), ""),
    ]
