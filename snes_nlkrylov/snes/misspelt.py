"""A clear error for -snes_python_type snes_nlkrylov, with no class or with none to be had."""

from __future__ import annotations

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
        return getattr(refusing(ValueError(message))(), name)
    message = f"snes_nlkrylov has no class {name}; {listed}"
    is_near = name.lower().removeprefix("nl") in map(str.lower, classes)
    if not (is_near or _is_asked_for(name)):
        raise AttributeError(message)
    return refusing(ValueError(message))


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

        def destroy(self, solver: PETSc.Object) -> None:
            process.forget(solver)

    return Refusal
