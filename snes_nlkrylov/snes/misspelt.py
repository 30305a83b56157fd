"""A clear error for -snes_python_type snes_nlkrylov, with no class or with a misspelt one."""

from __future__ import annotations

import functools
from collections.abc import Sequence

from petsc4py import PETSc

from .._petsc import process

#: With no class, petsc4py takes the package itself for the context, and asks it for these.
_HOOKS = "create", "setUp", "destroy"


def _is_asked_for(name: str) -> bool:
    """Whether some option has this name of the package's as its value."""
    if name.startswith("_") or not PETSc.Sys.isInitialized() or PETSc.Sys.isFinalized():
        return False
    return f"snes_nlkrylov.{name}" in PETSc.Options().getAll().values()


def stand_in(name: str, classes: Sequence[str]) -> object:
    """What the package gives for an attribute that it lacks.

    petsc4py would hide an AttributeError. So a name that seems meant as a class gives a context
    that raises a clear error when it is used.
    """
    listed = f"the classes are {', '.join(classes)}"
    if name in _HOOKS:
        message = (
            f"-snes_python_type snes_nlkrylov needs a class, as in snes_nlkrylov.GCRO; {listed}"
        )
        return getattr(_Refusal(message), name)
    message = f"snes_nlkrylov has no class {name}; {listed}"
    is_near = name.lower().removeprefix("nl") in map(str.lower, classes)
    if not (is_near or _is_asked_for(name)):
        raise AttributeError(message)
    return functools.partial(_Refusal, message)


class _Refusal:
    """A context that raises an error once it has its SNES."""

    def __init__(self, message: str) -> None:
        self._message = message

    def create(self, snes: PETSc.SNES) -> None:
        process.retire_at_exit(snes)
        with process.visible_errors(snes):
            raise ValueError(self._message)

    setUp = create

    def destroy(self, snes: PETSc.SNES) -> None:
        process.forget(snes)
