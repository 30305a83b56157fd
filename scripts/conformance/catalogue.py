"""The tests in PETSc's source that the installed PETSc can run and that may use Newton's method."""

import itertools
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from . import blocks

NEWTON_TYPES = {"newtonls", "vinewtonrsls"}
# These take no Newton solve to convergence, so a nonlinear solver has nothing to show.
_STEPPERS_LEFT_OUT = {"euler", "glee", "mprk", "pseudo", "rk", "rosw", "ssp"}
_MOST_RANKS = 2


@dataclass(frozen=True)
class Case:
    name: str
    source: Path
    arguments: tuple[str, ...]
    ranks: int
    other_sources: tuple[str, ...]
    input_files: tuple[str, ...]

    @property
    def program(self):
        return self.name.partition("-")[0]


def load(tree, installation):
    """A list of cases for each source file that has any."""
    features = features_of((installation / "include/petscconf.h").read_text())
    folders = itertools.product(["snes", "ts"], ["tests", "tutorials"])
    sources = sorted(s for folder in folders for s in tree.joinpath("src", *folder).rglob("*.c"))
    return [cases for source in sources if (cases := list(cases_in(source, tree, features)))]


def features_of(configuration):
    """The words that a test may require, given the text of petscconf.h."""
    features = set()
    for macro in re.findall(r"^#define PETSC_(\w+)", configuration, re.M):
        macro = macro.lower()
        features.add(f"defined(petsc_{macro})")
        # HAVE_MUMPS gives "mumps", USE_COMPLEX "complex" and USE_REAL_DOUBLE "double".
        features.add(re.sub(r"\A(?:have|use(?:_real)?)_", "", macro))
    return features


def cases_in(source, tree, features):
    parts = source.relative_to(tree / "src").with_suffix("").parts
    # A dash ends the program's name, and some folders have one.
    program = "_".join(parts).replace("_tutorials", "").replace("-", "_")
    for position, test in enumerate(blocks.parse(source.read_text(errors="replace")), start=1):
        if "TODO" in test or not _is_satisfied(test.get("requires", ""), features):
            continue
        words = shlex.split(test.get("args", ""))
        if _names_another_solver(words):
            continue
        suffix = "_".join(test.get("suffix", "").split()) or position
        yield Case(
            name=f"{program}-{suffix}",
            source=source,
            arguments=tuple(re.sub(r"\$\{w?PETSC_DIR}", lambda _: str(tree), w) for w in words),
            ranks=min(int(test.get("nsize", "1").split()[-1]), _MOST_RANKS),
            other_sources=tuple(f for f in test.get("depends", "").split() if f.endswith(".c")),
            input_files=tuple(test.get("localrunfiles", "").split()),
        )


def _is_satisfied(requirements, features):
    return all(
        word[1:] not in features if word.startswith("!") else word in features
        for word in re.findall(r"[^\s,]+", requirements.lower())
    )


def _names_another_solver(words):
    return any(
        (option == "-snes_type" and value not in NEWTON_TYPES)
        or (option == "-ts_type" and value in _STEPPERS_LEFT_OUT)
        for option, value in itertools.pairwise(words)
    )
