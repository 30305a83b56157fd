"""A clear error for -snes_python_type snes_nlkrylov.<no such class>."""

from __future__ import annotations

from collections.abc import Sequence

from petsc4py import PETSc

from .._petsc import process


def _is_asked_for(name: str) -> bool:
    if name.startswith("_") or not PETSc.Sys.isInitialized() or PETSc.Sys.isFinalized():
        return False
    return f"snes_nlkrylov.{name}" in PETSc.Options().getAll().values()


def stand_in(name: str, classes: Sequence[str]) -> type:
    """A class that refuses once it has its SNES. petsc4py would hide an AttributeError."""
    message = f"snes_nlkrylov has no class {name}; the classes are {', '.join(classes)}"
    is_near = name.lower().removeprefix("nl") in map(str.lower, classes)
    if not (is_near or _is_asked_for(name)):
        raise AttributeError(message)

    class Refusal:
        def create(self, snes: PETSc.SNES) -> None:
            process.retire_at_exit(snes)
            with process.visible_errors(snes):
                raise ValueError(message)

        setUp = create

        def destroy(self, snes: PETSc.SNES) -> None:
            process.forget(snes)

    return Refusal
