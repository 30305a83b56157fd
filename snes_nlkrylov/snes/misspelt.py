"""Clear messages for a misspelt option, and for a class that is misspelt or cannot be had."""

import difflib
import functools
import re
from collections.abc import Sequence

from petsc4py import PETSc

from .._petsc import process

#: A word this like "nlkrylov" has at most two of its eight letters wrong.
_LIKE_OURS = 0.75


@functools.lru_cache(maxsize=4096)
def advice_on_option(option: str, settings: tuple[str, ...]) -> str:
    """Advice on an option that looks like one of ours but is none. Otherwise nothing."""
    for found in re.finditer(r"(snes_)?(nl_?k[a-z]+|n[a-z]?kr[a-z]+)(?:_|$)", option.lower()):
        has_stem, word, name = found[1], found[2], option[found.end() :].lower()
        is_known = (not name or name in settings) if has_stem else name.startswith("ksp_")
        likeness = difflib.SequenceMatcher(None, word, "nlkrylov").ratio()
        if (is_known and word == "nlkrylov") or likeness < _LIKE_OURS:
            continue
        prefix = option[: found.start()]
        if name.startswith("ksp_"):
            return f"did you mean -{prefix}nlkrylov_{name}?"
        if near := difflib.get_close_matches(name, settings, 1):
            return f"did you mean -{prefix}snes_nlkrylov_{near[0]}?"
        if has_stem:
            return f"-snes_nlkrylov_ takes {', '.join(settings)}"
    return ""


def stand_in(name: str, classes: Sequence[str]) -> object:
    """What the package gives for an attribute that it lacks.

    petsc4py would hide an AttributeError. So a name that seems meant as a class gives a context
    that raises a clear error when it is used.
    """
    listed = f"the classes are {', '.join(classes)}"
    # With no class, petsc4py takes the package itself for the context, and asks it for these.
    if name in ("create", "setUp", "destroy"):
        message = "-snes_python_type snes_nlkrylov needs a class, as in snes_nlkrylov.GCRO"
        return getattr(refusing(ValueError(f"{message}; {listed}"))(), name)
    message = f"snes_nlkrylov has no class {name}; {listed}"
    if name.lower().removeprefix("nl") in map(str.lower, classes) or _is_in_an_option(name):
        return refusing(ValueError(message))
    raise AttributeError(message)


def _is_in_an_option(name: str) -> bool:
    can_ask = PETSc.Sys.isInitialized() and not (PETSc.Sys.isFinalized() or name.startswith("_"))
    return can_ask and f"snes_nlkrylov.{name}" in PETSc.Options().getAll().values()


def refusing(error: Exception) -> type:
    """A class whose instances raise the error once they have their SNES or KSP."""

    class Refusal:
        def __init__(self, **keywords: object) -> None:
            pass

        def create(self, solver: PETSc.Object) -> None:
            process.retire_at_exit(solver)
            with process.visible_errors(solver):
                raise error

        setUp = create
        destroy = staticmethod(process.forget)

    return Refusal
