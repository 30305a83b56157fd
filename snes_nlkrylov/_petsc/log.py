"""PETSc's log of events, switched on for the length of a solve if the program has it off."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from ctypes import c_void_p

from petsc4py import PETSc

from .calls import call, get, has

_HAS_HANDLERS = has("PetscLogGetDefaultHandler")


def _handler() -> c_void_p:
    return c_void_p(get("PetscLogGetDefaultHandler", c_void_p))


@contextmanager
def logging() -> Iterator[None]:
    """It must go off again: events that are open around the solve would end without a beginning."""
    if _handler() if _HAS_HANDLERS else PETSc.Log.isActive():
        yield
        return
    PETSc.Log.begin()
    try:
        yield
    finally:
        call("PetscLogHandlerStop", _handler()) if _HAS_HANDLERS else call(
            "PetscLogSet", None, None
        )


@functools.cache
def _event(name: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(name)


def read_events(names: Sequence[str]) -> list[list[float]]:
    """Their counts and their seconds so far, in the present stage."""
    figures = [_event(name).getPerfInfo() for name in names]
    return [[figure[key] for figure in figures] for key in ("count", "time")]
